// Child processes whose functions the benchmark calls by name.
import { fork, spawn } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { findNatsServer, HOW_TO_INSTALL } from "../../scripts/nats-server.mjs";

/** Milliseconds on a clock that all processes of the machine share. */
export const now = () => Number(process.hrtime.bigint()) / 1e6;

export const quantile = (values, share) =>
  values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * share + 0.5)];

/** The worker's side. */
export function serve(functions) {
  process.on("disconnect", () => process.kill(process.pid, "SIGKILL"));
  process.on("message", async ({ name, args }) => {
    try {
      process.send({ value: await functions[name](args) });
    } catch (error) {
      process.send({ error: `${name}: ${error.stack}` });
    }
  });
  process.send({});
}

const live = new Set();
process.on("exit", () => {
  for (const stage of live) stage.close();
});
process.on("SIGINT", () => process.exit(130));

/** The processes and the folder of one measurement. */
export class Stage {
  dir = mkdtempSync(join(tmpdir(), "conclave-bench-"));
  #children = [];

  constructor() {
    live.add(this);
  }

  /** Gives a function that calls the worker, one call at a time. */
  async worker(file) {
    const path = fileURLToPath(new URL(file, import.meta.url));
    // Whatever a worker prints goes to stderr, so that stdout stays the result.
    const child = fork(path, { stdio: ["ignore", 2, 2, "ipc"] });
    this.#children.push(child);
    const reply = () =>
      new Promise((resolve, reject) => {
        const died = () => reject(new Error(`${file} ended early.`));
        child.once("exit", died).once("message", ({ value, error }) => {
          child.off("exit", died);
          return error ? reject(new Error(error)) : resolve(value);
        });
      });
    await reply();
    return (name, args = {}) => {
      child.send({ name, args });
      return reply();
    };
  }

  async nats() {
    const command = findNatsServer();
    if (!command) throw new Error(HOW_TO_INSTALL);
    const args = ["-a", "127.0.0.1", "-p", "-1", "-js", "-sd", join(this.dir, "nats")];
    const server = spawn(command, args, { stdio: ["ignore", "ignore", "pipe"] });
    this.#children.push(server);
    return new Promise((resolve) => {
      createInterface({ input: server.stderr }).on("line", (line) => {
        const address = /client connections on (\S+)/.exec(line)?.[1];
        if (address) resolve(`nats://${address}`);
      });
    });
  }

  close() {
    live.delete(this);
    for (const child of this.#children) child.kill("SIGKILL");
    rmSync(this.dir, { recursive: true, force: true, maxRetries: 5 });
  }
}
