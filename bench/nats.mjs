// The NATS transport against a local nats-server: latency, throughput, catching up, idling, and bytes stored.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect as connectPlain } from "@nats-io/transport-node";
import { createAgent } from "../dist/index.js";
import { connect } from "../dist/transport/connect.js";
import { findNatsServer, HOW_TO_INSTALL } from "../scripts/nats-server.mjs";

const command = findNatsServer();
if (!command) throw new Error(HOW_TO_INSTALL);
const dir = mkdtempSync(join(tmpdir(), "conclave-bench-"));
const server = spawn(command, ["-a", "127.0.0.1", "-p", "-1", "-js", "-sd", dir], {
  stdio: ["ignore", "ignore", "pipe"],
});
process.on("exit", () => server.kill());
const url = await new Promise((resolve) => {
  createInterface({ input: server.stderr }).on("line", (line) => {
    const address = /client connections on (\S+)/.exec(line)?.[1];
    if (address) resolve(`nats://${address}`);
  });
});

const writer = await connect(url, { timeoutMs: 10_000 });
const reader = await connect(url, { timeoutMs: 10_000 });
const newTopic = () => randomBytes(16).toString("hex");
const never = new AbortController().signal;
const report = (what, value, unit) => console.log(`${what.padEnd(48)}${value.toFixed(2).padStart(12)} ${unit}`);

async function readCount(topic, count) {
  let seen = 0;
  for await (const event of reader.read(topic, undefined, never)) {
    seen += event.records.length;
    if (seen >= count) return;
  }
}

async function seconds(work) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

async function medianMs(times, work) {
  const samples = [];
  while (samples.length < times) samples.push(1000 * (await seconds(work)));
  return samples.sort((a, b) => a - b)[times >> 1];
}

const small = randomBytes(400);
const pinged = newTopic();
const live = reader.read(pinged, undefined, never);
const ping = () => Promise.all([live.next(), writer.append(pinged, [small])]);
report("Append to delivery, median", await medianMs(3000, ping), "ms");

for (const [bytes, count] of [
  [400, 50_000],
  [500_000, 400],
]) {
  const topic = newTopic();
  const records = Array(count).fill(randomBytes(bytes));
  const pipelined = await seconds(() => Promise.all([readCount(topic, count), writer.append(topic, records)]));
  report(`Pipelined and followed, ${bytes} B`, count / pipelined, "records/s");
  report(`Catching up, ${bytes} B`, count / (await seconds(() => readCount(topic, count))), "records/s");
}

function useOnce() {
  const topic = newTopic();
  return Promise.all([readCount(topic, 1), writer.append(topic, [small])]);
}
report("Open a topic, get one record, close it, median", await medianMs(1000, useOnce), "ms");

const plain = await connectPlain({ servers: url });
const { streams } = await jetstreamManager(plain);
const stored = async () => (await streams.info("CONCLAVE")).state.bytes;
const agent = await createAgent({ name: "acme/bench/sender", relay: url });
const channel = await agent.create("acme/bench/channel");
const storedBefore = await stored();
for (let n = 0; n < 1000; n++) await channel.send(randomBytes(256));
report("Stored for a 256 B message sent alone", ((await stored()) - storedBefore) / 1000, "B");
await Promise.all([agent.close(), plain.close()]);

const idle = Array.from({ length: 1000 }, () => readCount(newTopic(), 1));
await sleep(10_000);
const before = process.cpuUsage();
// The stream keeps moving, so that the idle topics have to be checked.
for (let second = 0; second < 30; second += 5) await Promise.all([writer.append(pinged, [small]), sleep(5000)]);
const { user, system } = process.cpuUsage(before);
report("Following 1,000 idle topics", (user + system) / 30 / 10_000, "% of a core");

await Promise.all([writer.close(), reader.close(), ...idle]);
server.kill();
await once(server, "close");
rmSync(dir, { recursive: true });
