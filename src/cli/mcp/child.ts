import { type ChildProcess, type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { createRequire } from "node:module";
import type { Frame } from "../../adapter/mcp/frame.js";
import type { Link, LinkEvents } from "../../adapter/mcp/link.js";
import { deferred, ignore, scoped } from "../../core/async.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { readFrames, writeFrame } from "./stdio-framing.js";

export interface ChildOptions {
  command: string;
  args: string[];
  /** Added to the few variables that every program needs. Nothing else is inherited. */
  env: Record<string, string>;
  /** Takes what the server writes to stderr, in pieces. */
  onLog(text: string): void;
}

const WINDOWS = process.platform === "win32";
const INHERITED = WINDOWS
  ? /^(PATH|PATHEXT|COMSPEC|SYSTEM(ROOT|DRIVE)|TE?MP|USER(NAME|PROFILE)|(LOCAL)?APPDATA|HOME(DRIVE|PATH)|PROGRAMFILES)$/i
  : /^(PATH|HOME|USER|LOGNAME|SHELL|TERM|TMPDIR|TZ|LANG|LC_(ALL|CTYPE))$/;
/** How long each step of stopping may take: closed stdin, then SIGTERM, then SIGKILL. */
const STOP_STEP_MS = 2000;
/** How long a server may have printed only junk. A banner before a slow start is common. */
const JUNK_PATIENCE_MS = 15_000;
const MAX_JUNK_WARNINGS = 5;

/** On Windows `npx` and its like are batch files, which Node does not start without help. */
const spawnCommand: typeof spawn = WINDOWS ? createRequire(import.meta.url)("cross-spawn") : spawn;

function within(ms: number, event: Promise<void>): Promise<void> {
  return scoped({ signals: [], timeoutMs: ms }, () => event).catch(ignore);
}

/** Kills a process group if this process dies without doing so: its pipe then ends with no line to read. */
function watchdog(group: number): ChildProcess {
  const script = 'read -r _ || kill -s KILL -- "-$1"';
  const dog = spawn("/bin/sh", ["-c", script, "conclave-watchdog", String(group)], {
    detached: true,
    stdio: ["pipe", "ignore", "ignore"],
    env: {},
  });
  dog.stdin?.on("error", ignore);
  return dog.on("error", ignore);
}

/** A stdio MCP server, in a process group of its own so that what a shell or `npx` started ends with it. */
export class ChildLink implements Link {
  readonly #events: LinkEvents;
  readonly #command: string;
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #watchdog: ChildProcess | undefined;
  readonly #exited = deferred();
  #outcome: string | undefined;
  #spoke = false;
  #junkLines = 0;
  #junkTimer: NodeJS.Timeout | undefined;
  #closing: Promise<void> | undefined;

  constructor({ command, args, env, onLog }: ChildOptions, events: LinkEvents) {
    this.#events = events;
    this.#command = command;
    const inherited = Object.entries(process.env).filter(([name]) => INHERITED.test(name));
    const child = spawnCommand(command, args, {
      env: { ...Object.fromEntries(inherited), ...env },
      detached: !WINDOWS,
      windowsHide: true,
    });
    this.#child = child;
    child.on("error", ({ code }: NodeJS.ErrnoException) => {
      const cause = code === "ENOENT" ? "its command was not found" : "its command cannot be run";
      this.#gone(`could not be started: ${cause} (${code})`);
    });
    child.on("exit", (code, signal) => this.#gone(signal ? `was killed by ${signal}` : `exited with code ${code}`));
    this.#watchdog = child.pid !== undefined && !WINDOWS ? watchdog(child.pid) : undefined;
    // A child that was refused for want of file descriptors has no pipes.
    child.stderr?.setEncoding("utf8").on("data", onLog).on("error", ignore);
    void this.#read();
  }

  async send(frame: Frame): Promise<void> {
    if (this.#child.stdin) await writeFrame(this.#child.stdin, frame);
  }

  /** Resolves once the server and all that it started are gone. */
  close(): Promise<void> {
    this.#closing ??= this.#stop();
    return this.#closing;
  }

  async #read(): Promise<void> {
    const deliver = (frame: Frame): Promise<void> | void => {
      this.#spoke = true;
      clearTimeout(this.#junkTimer);
      if (!this.#closing) return this.#events.frame(frame);
    };
    try {
      await readFrames(this.#child.stdout, deliver, (line) => this.#junk(line));
    } catch (error) {
      if (hasCode(error, "too_large")) return this.#fail("sent a message of more than 64 MiB");
    }
    await within(STOP_STEP_MS, this.#exited.promise);
    this.#fail(this.#outcome ?? "closed its output");
  }

  #junk(line: string): void {
    if (this.#closing) return;
    if (++this.#junkLines <= MAX_JUNK_WARNINGS) {
      const more = this.#junkLines === MAX_JUNK_WARNINGS ? " Further ones are skipped silently." : "";
      const text = `The MCP server printed a line that is not JSON-RPC: ${quoted(line)}. Logs belong on stderr.${more}`;
      this.#events.warning(new ConclaveError("invalid_argument", text));
    }
    if (!this.#spoke) this.#junkTimer ??= setTimeout(() => this.#fail("does not answer"), JUNK_PATIENCE_MS);
  }

  #gone(outcome: string): void {
    this.#outcome ??= outcome;
    this.#exited.resolve();
    // What it left behind would hold its stdout open.
    if (!this.#closing) this.#signal("SIGKILL");
  }

  #fail(what: string): void {
    if (this.#closing) return;
    void this.close();
    const junk = this.#junkLines > 0 && !this.#spoke ? " All that it printed was text that is not JSON-RPC." : "";
    const text = `The MCP server ${quoted(this.#command)} ${what}.${junk}`;
    this.#events.warning(new ConclaveError("unavailable", text));
    this.#events.closed(`The MCP server ${what}.${junk} The output of "conclave mcp serve" may say more.`);
  }

  async #stop(): Promise<void> {
    clearTimeout(this.#junkTimer);
    this.#child.stdin?.on("error", ignore).end();
    if (this.#outcome === undefined) {
      await within(STOP_STEP_MS, this.#exited.promise);
      for (const signal of ["SIGTERM", "SIGKILL"] as const) {
        this.#signal(signal);
        await within(STOP_STEP_MS, this.#exited.promise);
      }
    }
    this.#watchdog?.stdin?.end("\n");
    this.#child.stdin?.destroy();
    this.#child.stdout?.destroy();
    // Its last words on stderr are often the reason why it died.
    setTimeout(() => this.#child.stderr?.destroy(), STOP_STEP_MS).unref();
  }

  #signal(signal: NodeJS.Signals): void {
    const { pid } = this.#child;
    if (pid === undefined) return;
    try {
      if (!WINDOWS) process.kill(-pid, signal);
      else if (this.#outcome === undefined) spawn("taskkill", ["/pid", String(pid), "/t", "/f"]).on("error", ignore);
    } catch {
      // The group is empty.
    }
  }
}
