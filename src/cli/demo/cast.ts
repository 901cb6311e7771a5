// The demo's child processes, and its checks.
import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { ConclaveError } from "../../index.js";
import { print } from "../output.js";
import type { Actions } from "./member.js";

export function step(title: string): void {
  print({ step: title }, `\n${title}`);
}

export function show(line: string): void {
  print({ line }, `   ${line}`);
}

/** Shows a claim if it holds, and otherwise ends the demo. */
export function check(claim: string, actual: unknown, expected: unknown): void {
  if (!isDeepStrictEqual(actual, expected)) {
    throw new ConclaveError("unavailable", `The demo failed this check: ${claim}. It got ${JSON.stringify(actual)}.`);
  }
  print({ checked: claim }, `   ok: ${claim}`);
}

export class Member {
  readonly name: string;
  readonly #child: ChildProcess = fork(new URL("member.js", import.meta.url));

  private constructor(readonly short: string) {
    this.name = `acme/team/${short}`;
  }

  static async start(short: string, relay: string, root: string): Promise<Member> {
    const member = new Member(short);
    await member.do("open", member.name, relay, join(root, short));
    return member;
  }

  get pid(): number | undefined {
    return this.#child.pid;
  }

  do<Action extends keyof Actions>(
    action: Action,
    ...args: Parameters<Actions[Action]>
  ): Promise<Awaited<ReturnType<Actions[Action]>>> {
    return new Promise((resolve, reject) => {
      const fail = (why: string): void => reject(new ConclaveError("unavailable", `${this.name} failed: ${why}`));
      const ended = (): void => fail("its process ended.");
      this.#child.once("exit", ended).once("message", ({ value, error }: { value: never; error?: string }) => {
        this.#child.off("exit", ended);
        if (error === undefined) resolve(value);
        else fail(error);
      });
      this.#child.send({ action, args }, (error) => error && ended());
    });
  }

  /** Reads what has come, shows it, and checks it. */
  async reads(...expected: string[]): Promise<void> {
    const read = await this.do("read");
    for (const line of read) show(`${this.short.padEnd(5)} reads  ${line}`);
    if (!isDeepStrictEqual(read, expected)) check(`${this.short} reads what was sent`, read, expected);
  }

  async exit(): Promise<void> {
    if (!this.#child.connected) return;
    const exited = once(this.#child, "exit");
    this.#child.disconnect();
    await exited;
  }
}
