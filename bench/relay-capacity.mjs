// What one relay spends on a connection, a followed topic and a record. It fails unless the relay holds 2,000
// connections and 20,000 topics in under 1 GB. Run "npm run build" first, with "ulimit -n" above 2,100.
// Usage: node bench/relay-capacity.mjs [--memory | --nats URL] [--connections N] [--topics N]
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { connect } from "../dist/transport/connect.js";

const { values } = parseArgs({
  options: {
    memory: { type: "boolean" },
    nats: { type: "string" },
    connections: { type: "string", default: "2000" },
    topics: { type: "string", default: "20000" },
  },
});
const [connectionCount, topicCount] = [Number(values.connections), Number(values.topics)];
const LIMIT_BYTES = 1e9;

const dataDir = mkdtempSync(join(tmpdir(), "conclave-bench-"));
const cli = fileURLToPath(new URL("../dist/cli/main.js", import.meta.url));
const store = values.nats ? ["--nats", values.nats] : values.memory ? ["--memory"] : ["--data-dir", dataDir];
const flags = ["--port", "0", "--metrics-port", "0", "--log-level", "warn", "--json"];
const relay = spawn(process.execPath, [cli, "relay", ...store, ...flags], { stdio: ["ignore", "pipe", "inherit"] });
process.on("exit", () => {
  relay.kill("SIGKILL");
  rmSync(dataDir, { recursive: true, force: true });
});
const { url, metricsUrl } = JSON.parse((await once(relay.stdout, "data"))[0]);

const newTopic = () => randomBytes(16).toString("hex");
const open = () => connect(url, { timeoutMs: 60_000, auth: { token: "" } });
const report = (what, text) => console.log(`${what.padEnd(34)}${text}`);
const forever = new AbortController().signal;

async function sample() {
  const text = await (await fetch(`${metricsUrl}/metrics`)).text();
  const value = (name) => Number(new RegExp(`^${name} (.*)`, "m").exec(text)[1]);
  return {
    bytes: value("process_resident_memory_bytes"),
    micros: value("process_cpu_seconds_total") * 1e6,
    connections: value("conclave_relay_connections"),
    topics: value("conclave_relay_subscriptions"),
  };
}

/** The relay's memory and processor time for each of the `count` things that `work` does. */
async function costOf(count, work) {
  const before = await sample();
  const start = performance.now();
  await work();
  const seconds = (performance.now() - start) / 1000;
  const after = await sample();
  return {
    memory: `${((after.bytes - before.bytes) / count / 1000).toFixed(1)} kB`,
    cpu: `${((after.micros - before.micros) / count).toFixed(0)} µs CPU`,
    perSecond: count / seconds,
  };
}

async function inParallel(count, width, work) {
  let next = 0;
  const worker = async () => {
    while (next < count) await work(next++);
  };
  await Promise.all(Array.from({ length: width }, worker));
}

/** Follows a topic, and gives a function that waits for a number of further records. */
function follow(connection, topic) {
  const events = connection.read(topic, undefined, forever)[Symbol.asyncIterator]();
  let next = events.next();
  return async (count) => {
    for (let left = count; left > 0; next = events.next()) left -= (await next).value.records.length;
  };
}

report("store", values.nats ? "NATS" : values.memory ? "memory" : "SQLite");
report("relay at rest", `${((await sample()).bytes / 1e6).toFixed(0)} MB`);

const connections = [];
const perConnection = await costOf(connectionCount, () =>
  inParallel(connectionCount, 50, async () => connections.push(await open())),
);
report("a connection", `${perConnection.memory}, ${perConnection.cpu}`);

const followed = [];
const perTopic = await costOf(topicCount, async () => {
  for (let n = 0; n < topicCount; n++) {
    const topic = newTopic();
    followed.push({ topic, take: follow(connections[n % connectionCount], topic) });
  }
  while ((await sample()).topics < topicCount) await sleep(200);
});
report("a followed topic", `${perTopic.memory}, ${perTopic.cpu}`);

const small = [randomBytes(256)];
const scattered = await costOf(topicCount, () =>
  inParallel(topicCount, 200, (n) => {
    const { topic, take } = followed[n];
    return Promise.all([connections[(n + 1) % connectionCount].append(topic, small), take(1)]);
  }),
);
report("a 256 B record, one to each topic", `${scattered.cpu}, ${scattered.perSecond.toFixed(0)} a second`);

const idle = await costOf(1, () => sleep(10_000));
report("10 s with nothing to do", idle.cpu);

const full = await sample();
report(`${full.connections} connections, ${full.topics} topics`, `${(full.bytes / 1e6).toFixed(0)} MB`);
const held = full.connections === connectionCount && full.topics === topicCount && full.bytes < LIMIT_BYTES;
await Promise.all(connections.map((connection) => connection.close()));
while ((await sample()).connections > 0) await sleep(200);

const [writer, reader] = [await open(), await open()];
for (const [name, size, count, width] of [
  ["256 B, each awaited", 256, 5000, 1],
  ["256 B, pipelined", 256, 100_000, 1000],
  ["512 KiB, pipelined", 512 * 1024, 1000, 16],
]) {
  const [topic, records] = [newTopic(), [randomBytes(size)]];
  const takers = [follow(writer, topic), follow(reader, topic)];
  const { cpu, perSecond } = await costOf(count, () =>
    Promise.all([...takers.map((take) => take(count)), inParallel(count, width, () => writer.append(topic, records))]),
  );
  report(name, `${cpu}, ${perSecond.toFixed(0)} a second, ${((perSecond * size) / 1e6).toFixed(1)} MB/s`);
}

console.log(held ? "The relay held them in under 1 GB." : "FAILED: the relay did not hold them in under 1 GB.");
process.exit(held ? 0 : 1);
