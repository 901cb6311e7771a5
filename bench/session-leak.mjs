// Opens and closes sessions, and fails if topics, timers or heap stay behind. Then fills a listener to its limit.
// Usage: npm run build && node --expose-gc bench/session-leak.mjs [sessions]
import assert from "node:assert/strict";
import { createHook } from "node:async_hooks";
import { fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { createAgent } from "agent-conclave";
import { startRelay } from "agent-conclave/relay";
import { connect } from "../dist/transport/connect.js";
import { toTransport } from "../dist/transport/log.js";

const SESSIONS = Number(process.argv[2] ?? 1000);
/** Enough to compile the code and to fill the bounded cache of public keys. */
const WARM_UP = 1500;
const MAX_SESSIONS = 1024;
const MAX_BYTES_PER_SESSION = 512;

if (!globalThis.gc) throw new Error("Run this with node --expose-gc.");
// The relay keeps records, so it runs in a process of its own, which ends with this one.
if (process.send) {
  process.send((await startRelay({ port: 0 })).url);
  await once(process, "disconnect");
  process.exit();
}
const relay = fork(new URL(import.meta.url));
const [url] = await once(relay, "message");

let topics = 0;
const counting = toTransport({
  async connect() {
    const connection = await connect(url, { timeoutMs: 10_000 });
    const read = connection.read.bind(connection);
    connection.read = async function* (...args) {
      topics++;
      try {
        yield* read(...args);
      } finally {
        topics--;
      }
    };
    return connection;
  },
});

// The hook sees timers that do not keep the process alive, too.
const timers = new Set();
createHook({ init: (id, type) => type === "Timeout" && timers.add(id), destroy: (id) => timers.delete(id) }).enable();

const open = (name) => createAgent({ name: `acme/bench/${name}`, relay: counting });
const [server, client] = [await open("server"), await open("client")];
const listener = await server.listen();
const token = await listener.invite();
const accepted = listener[Symbol.asyncIterator]();

async function cycle(count) {
  for (let index = 0; index < count; index++) {
    const ends = [await client.dial(token), (await accepted.next()).value];
    const [closing, other] = index % 2 ? ends : ends.reverse();
    await closing.send("hello");
    await closing.close();
    for await (const message of other.messages()) assert.equal(message.text(), "hello");
  }
}

async function measure() {
  for (let round = 0; round < 4; round++) {
    await sleep(500);
    globalThis.gc();
  }
  return { topics, timers: timers.size, heapBytes: process.memoryUsage().heapUsed };
}

/** A listener remembers knocks for a minute, and forgets the older ones at the next. */
async function settle() {
  await sleep(61_000);
  await cycle(1);
  return measure();
}

await cycle(WARM_UP);
const before = await settle();
const began = performance.now();
await cycle(SESSIONS);
const msEach = (performance.now() - began) / SESSIONS;
const after = await settle();
console.table({ before, after });
console.log(`${SESSIONS} sessions, ${msEach.toFixed(1)} ms each to open, use and close`);
assert.equal(after.topics, before.topics);
assert.ok(after.timers <= before.timers);
assert.ok(after.heapBytes - before.heapBytes < MAX_BYTES_PER_SESSION * SESSIONS);

for (let index = 0; index < MAX_SESSIONS; index++) await client.dial(token);
const full = await measure();
const late = await open("late");
await assert.rejects(late.dial(token), { code: "overloaded" });
const kibEach = (full.heapBytes - after.heapBytes) / MAX_SESSIONS / 1024;
console.log(`${MAX_SESSIONS} open sessions: ${kibEach.toFixed(0)} KiB of heap each for both ends`);

await Promise.all([late.close(), client.close(), server.close()]);
relay.disconnect();
