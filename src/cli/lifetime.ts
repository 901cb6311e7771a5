// A command runs until its action settles. Then whatever was handed to `atExit` is closed, last first.
import { constants } from "node:os";
import { onAbort } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";

/** How long a command may take to wind down after it was told to stop. */
const GRACE_MS = 15_000;
const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

const cleanups: Array<() => unknown> = [];
let stopping: AbortController | undefined;
let stoppedCode: number | undefined;

/** Fires on Ctrl-C, SIGTERM, SIGHUP or a closed stdout. Until this is first called, those end the process at once. */
export function stopSignal(): AbortSignal {
  if (!stopping) {
    stopping = new AbortController();
    for (const name of SIGNALS) {
      const code = 128 + constants.signals[name];
      process.on(name, () => (stoppedCode && name === "SIGINT" ? process.exit(code) : stop(code)));
    }
  }
  return stopping.signal;
}

/** Asks the command to end. `exitCode` applies if that cuts its work short. */
export function stop(exitCode: number): void {
  if (!stopping) process.exit(exitCode);
  if (stoppedCode !== undefined) return;
  stoppedCode = exitCode;
  setTimeout(() => process.exit(exitCode), GRACE_MS).unref();
  stopping.abort(new ConclaveError("aborted", "The command was stopped."));
}

/** The exit code of a command that was told to stop, or `undefined` if it was not. */
export function stoppedWith(): number | undefined {
  return stoppedCode;
}

/** Resolves when `stopSignal` fires. The action of a server awaits this. */
export function untilStopped(): Promise<void> {
  return new Promise((resolve) => {
    // Signal handlers alone do not keep Node running.
    const alive = setInterval(() => {}, 2 ** 30);
    atExit(() => clearInterval(alive));
    onAbort(stopSignal(), resolve);
  });
}

/** Runs `cleanup` when the command ends, however it ends. */
export function atExit(cleanup: () => unknown): void {
  cleanups.push(cleanup);
}

/** Runs every cleanup, and then throws the first failure among them. */
export async function cleanUp(): Promise<void> {
  const failures: unknown[] = [];
  for (let next = cleanups.pop(); next; next = cleanups.pop()) {
    try {
      await next();
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length > 0) throw failures[0];
}
