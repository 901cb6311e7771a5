// An official SLIM node and official clients in child processes, and our agents among them.
import { rmSync } from "node:fs";
import { join } from "node:path";
import { createSlimAgent } from "agent-conclave/slim";
import { expect, onTestFinished, vi } from "vitest";
import { built, start, tempDir } from "../support/processes.js";

export const SECRET = { sharedSecret: "a secret for these tests, 32 bytes or more" };
/** Quick to retransmit, and slow to give up on a process that a busy machine has not scheduled. */
const RETRY = { retryIntervalMs: 200, maxRetries: 300 };
/** For tests in which an official client's retries must run out, which takes real time. */
export const IMPATIENT = { retryIntervalMs: 200, maxRetries: 25 };

export const named = (app) => `acme/test/${app}`;
export const ROOM = named("room");

/** Our agents' ticks and heartbeats follow real time, and `vi.advanceTimersByTime` skips ahead. */
export function skippableTime() {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval", "performance"], shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
}

function officialProcess() {
  const { child, kill, exited } = start(built("test/programs/slim-official.mjs"), [], {
    stdio: ["pipe", "pipe", "pipe", "ipc"],
  });
  if (process.env.SLIM_LOG) child.stdout.pipe(process.stderr);
  const calls = new Map();
  child.on("message", ({ id, value, error }) => calls.get(id)?.(value, error));
  const call = (client, op, ...args) =>
    new Promise((resolve, reject) => {
      const id = calls.size;
      calls.set(id, (value, error) => (error ? reject(new Error(error)) : resolve(value)));
      exited.then(({ signal, stderr }) => signal === "SIGKILL" || reject(new Error(`The bindings ended: ${stderr}`)));
      child.send({ id, client, op, args });
    });
  return { child, call, kill };
}

/** Records what a group or session delivers and emits. */
export function watch(conversation) {
  const seen = { messages: [], texts: [], events: [], gaps: [], closed: undefined };
  for (const event of ["joined", "left", "healed"]) {
    conversation.on(event, ({ name }) => seen.events.push(`${event} ${name}`));
  }
  conversation.on("gap", (gap) => seen.gaps.push(gap)).on("closed", (reason) => (seen.closed = reason));
  (async () => {
    for await (const message of conversation.messages()) {
      seen.messages.push(message);
      seen.texts.push(message.text());
    }
  })();
  return seen;
}

export async function first(iterable) {
  for await (const item of iterable) return item;
  throw new Error("The iteration ended.");
}

export const accept = async (agent) => (await first(agent.invitations())).accept();
export const names = (group) =>
  group
    .members()
    .map(({ name }) => name)
    .sort();
export const heard = (who, texts) => expect.poll(() => who.texts).toEqual(texts);

/** By default on a local socket, where the official node does not delay small writes. */
export async function startNetwork({ address = `unix://${join(tempDir(), "node.sock")}`, url = address, tls } = {}) {
  let node = officialProcess();
  let clients: ReturnType<typeof officialProcess> | undefined;
  await node.call(undefined, "serve", { address, tls });
  return {
    url,
    stop() {
      // An official client gives up for good if the dying node accepts its next connection.
      rmSync(address.replace("unix://", ""));
      return node.kill();
    },
    async resume() {
      node = officialProcess();
      await node.call(undefined, "serve", { address, tls });
    },
    async ours(app, options = {}) {
      const agent = await createSlimAgent({
        name: named(app),
        node: url,
        identity: SECRET,
        connectTimeoutMs: 60_000,
        ...RETRY,
        ...options,
      });
      onTestFinished(() => agent.close());
      const seen = { warnings: [], statuses: [] };
      agent
        .on("warning", (warning) => seen.warnings.push(warning))
        .on("status", (status) => seen.statuses.push(status));
      return Object.assign(agent, seen);
    },
    /** It accepts every session, and its calls act on the latest. */
    async official(app, { identity = SECRET, node = url } = {}) {
      clients ??= officialProcess();
      const name = named(app);
      const client = { name, messages: [], texts: [], failures: [], ended: false };
      clients.child.on("message", ({ client: to, message, failure, ended }) => {
        if (to !== name) return;
        if (message) client.messages.push(message) && client.texts.push(message.text);
        if (failure) client.failures.push(failure);
        if (ended) client.ended = true;
      });
      await clients.call(name, "connect", { name, node, identity });
      for (const op of ["invite", "remove", "send", "sendAll", "answer", "members", "pause", "rejoin", "end"]) {
        client[op] = (...args) => clients.call(name, op, ...args);
      }
      client.create = (options) => clients.call(name, "start", { name: ROOM, group: true, retry: RETRY, ...options });
      client.dial = (peer, options) => clients.call(name, "start", { name: peer, retry: RETRY, ...options });
      return client;
    },
  };
}
