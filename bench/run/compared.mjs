// The rows that Conclave and the official SLIM bindings both run.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { quantile, Stage } from "./workers.mjs";

/** `window`: Conclave's sends under way. The peer's is the best of several. */
export const COMPARED = {
  pipelined: { title: "1 to 1, 256 B, pipelined", unit: "/s", count: 1, size: 256, window: 4096 },
  fanout: { title: "1 to 8, 256 B, pipelined", unit: "/s", count: 8, size: 256, window: 4096 },
  large: { title: "1 to 1, 16 KiB, pipelined", unit: "/s", count: 1, size: 16_384, window: 128 },
  awaited: { title: "1 to 1, 256 B, each send awaited", unit: "/s", count: 1, size: 256, window: 1 },
  roundtrip: { title: "Session round trip, 256 B", unit: "ms", count: 1, size: 256, window: 1, session: true },
  admit: { title: "100 members admitted, all able to read", unit: "s", count: 100, size: 256, window: 1 },
};

async function freeAddress() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return `127.0.0.1:${port}`;
}

/** Three processes: a relay, a sender, and all the receivers, each of which has its own connection. */
async function gather(system, { count, session }) {
  const stage = new Stage();
  const file = system.startsWith("peer") ? "peer.mjs" : "ours.mjs";
  const dir = system === "durable" ? stage.dir : undefined;
  const address = system === "peer unix" ? `unix://${stage.dir}/node.sock` : await freeAddress();
  const relay = system === "nats" ? await stage.nats() : await (await stage.worker(file))("relay", { dir, address });
  const [sender, receivers] = await Promise.all([stage.worker(file), stage.worker(file)]);
  await sender("connect", { relay, dir, role: "sender", count: 1 });
  await receivers("connect", { relay, dir, role: "receiver", count });
  const { start, token } = await sender("open", { count, session });
  await Promise.all([sender("gather"), receivers("enter", { token, session })]);
  return { system, stage, sender, receivers, start };
}

/** Runs traffic, and checks that every receiver got every message, and from Conclave in order. */
async function exchange({ system, sender, receivers }, options) {
  const call = options.session ? "ping" : "send";
  const [result, counts] = await Promise.all([
    sender(call, options),
    receivers("receive", { ...options, echo: options.session }),
  ]);
  const sent = options.session ? result.length : result.sent;
  for (const { received, sum, disordered } of counts) {
    assert(
      received === sent && sum === (sent * (sent - 1)) / 2,
      `${system} delivered ${received} of ${sent} messages.`,
    );
    assert(system.startsWith("peer") || disordered === 0, `${system} delivered out of order.`);
  }
  const end = Math.max(...counts.map(({ last }) => last));
  if (options.session) return { value: quantile(result, 0.5), p99: quantile(result, 0.99) };
  return { value: (sent * 1000) / (end - result.start), end };
}

async function admit(system, row) {
  const group = await gather(system, row);
  const { end } = await exchange(group, { ...row, seconds: 0 });
  group.stage.close();
  return { value: (end - group.start) / 1000 };
}

/** A contender is a way to run the row once. */
async function contenders(system, row, seconds) {
  if (row.unit === "s") return { ways: [{ how: system, run: () => admit(system, row) }] };
  const group = await gather(system, row);
  await exchange(group, { ...row, window: Math.min(row.window, 128), seconds: row.window === 1 ? 4 : 1 });
  const way = (how, options) => ({
    how,
    run: (time = seconds) => exchange(group, { ...row, ...options, seconds: time }),
  });
  if (!system.startsWith("peer")) return { stage: group.stage, ways: [way(system, {})] };
  const ways = [false, true].flatMap((blocking) => {
    const windows = row.window === 1 ? [1] : blocking ? [16, 128, 512] : [16, 128];
    return windows.map((window) =>
      way(`${system}, ${blocking ? "blocking" : "promise"}, window ${window}`, { blocking, window }),
    );
  });
  return { stage: group.stage, ways };
}

/** The peer runs as the best two of its ways in a trial, over TCP and a Unix socket, and counts with the better. */
async function shortlist(ways, better) {
  if (ways.length <= 2) return ways;
  const trials = [];
  for (const way of ways) trials.push({ way, ...(await way.run(0.5)) });
  return trials
    .sort(better)
    .slice(0, 2)
    .map(({ way }) => way);
}

export async function compare(row, { systems, rounds, seconds, progress }) {
  const better = (a, b) => (row.unit === "/s" ? b.value - a.value : a.value - b.value);
  const stages = [];
  const entrants = [];
  for (const system of systems) {
    progress(`${row.title}: preparing ${system}`);
    const sets = [];
    for (const each of system === "peer" ? ["peer tcp", "peer unix"] : [system])
      sets.push(await contenders(each, row, seconds));
    stages.push(...sets.flatMap(({ stage }) => stage ?? []));
    const ways = await shortlist(
      sets.flatMap((set) => set.ways),
      better,
    );
    entrants.push(...ways.map((way) => ({ system, ...way, samples: [] })));
  }
  const count = row.unit === "s" ? Math.min(rounds, 3) : rounds;
  for (let round = 1; round <= count; round++) {
    progress(`${row.title}: round ${round} of ${count}`);
    for (const { run, samples } of entrants) samples.push(await run());
  }
  for (const stage of stages) stage.close();

  const results = {};
  for (const { system, how, samples } of entrants) {
    const values = samples.map(({ value }) => value);
    const result = { how, value: quantile(values, 0.5), min: Math.min(...values), max: Math.max(...values) };
    if (row.session)
      result.p99 = quantile(
        samples.map(({ p99 }) => p99),
        0.5,
      );
    if (!results[system] || better(result, results[system]) < 0) results[system] = result;
  }
  for (const result of results.peer ? Object.values(results) : []) {
    result.timesPeer = row.unit === "/s" ? result.value / results.peer.value : results.peer.value / result.value;
  }
  return { title: row.title, unit: row.unit, results };
}
