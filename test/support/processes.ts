import { spawn } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { onTestFinished } from "vitest";

/** A path inside this run's built package. Programs in it import "agent-conclave" by name. */
export const built = (path) => join(process.env.CONCLAVE_TEST_PACKAGE, path);
export const CLI = built("dist/cli/main.js");

/** A fresh folder that is deleted when the test ends. */
export function tempDir() {
  const dir = mkdtempSync(join(tmpdir(), "conclave-test-"));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

/** Runs a Node program, and kills it when the test ends. */
export function start(program, args = [], { env = {}, ...options } = {}) {
  const child = spawn(process.execPath, [program, ...args], { env: { ...process.env, ...env }, ...options });
  const output = { stdout: "", stderr: "" };
  child.stdout.setEncoding("utf8").on("data", (text) => (output.stdout += text));
  child.stderr.setEncoding("utf8").on("data", (text) => (output.stderr += text));
  child.stdin.on("error", () => {});
  const exited = new Promise((resolve) => child.once("close", (code, signal) => resolve({ code, signal, ...output })));
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  const kill = (signal = "SIGKILL") => {
    child.kill(signal);
    return exited;
  };
  onTestFinished(() => kill());

  /** The next line of stdout that matches. */
  async function line(pattern = /^/) {
    for (let next = await lines.next(); !next.done; next = await lines.next()) {
      if (pattern.test(next.value)) return next.value;
    }
    throw new Error(`The process ended before it printed ${pattern}:\n${(await exited).stderr}`);
  }
  return { child, output, exited, kill, line };
}

/** Runs a Node program to its end. */
export function run(program, args = [], { input, ...options } = {}) {
  const { child, exited } = start(program, args, options);
  child.stdin.end(input);
  return exited;
}
