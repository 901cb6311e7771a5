// The rows that Conclave runs alone. Each gives figures as [what, value, unit].
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { now, quantile } from "./workers.mjs";

const median = (values) => quantile(values, 0.5);

async function relayOf(stage, durable) {
  return (await stage.worker("ours.mjs"))("relay", { dir: durable ? stage.dir : undefined });
}

/** An agent in a process of its own. `options` reopens it. */
async function member(stage, relay, name, durable) {
  const call = await stage.worker("agent.mjs");
  const options = { name, relay, dataDir: durable ? join(stage.dir, name) : undefined };
  await call("open", options);
  return Object.assign(call, { options });
}

async function pair(stage, relay, durable, prefix = "") {
  const [first, second] = await Promise.all(
    ["first", "second"].map((name) => member(stage, relay, prefix + name, durable)),
  );
  await first("create");
  await second("join", { token: await first("invite") });
  return [first, second];
}

/** A moderator and a member with their state on disk, in a channel whose other members are away. */
async function channelOf(stage, relay, size) {
  const [moderator, other] = await pair(stage, relay, true, `${size}`);
  const token = await moderator("invite", { maxUses: size });
  await moderator("close");
  const names = Array.from({ length: size - 2 }, (_, index) => `away${index}`);
  await (await stage.worker("agent.mjs"))("request", { token, relay, names });
  await moderator("open", moderator.options);
  await moderator("sync");
  assert.equal((await other("sync")).value, size);
  return [moderator, other];
}

async function scale(stage) {
  const relay = await relayOf(stage, false);
  const groups = [await channelOf(stage, relay, 10), await channelOf(stage, relay, 1000)];
  const costs = [[], []];
  for (let round = 0; round < 6; round++) {
    for (const [index, [sender, reader]] of groups.entries()) {
      const [{ ms }] = await Promise.all([
        sender("send", { count: 500, size: 256, window: 1 }),
        reader("read", { count: 500 }),
      ]);
      if (round > 0) costs[index].push(ms / 500);
    }
  }
  const [moderator, other] = groups[1];
  const times = { remove: [], removeOther: [], join: [], joinOther: [], joiner: [] };
  // The time of someone who only reads a change is its processor time, for it also waits for the moderator.
  const spent = async (call, since) => (await call("sync")) && (await call("cpuMs")) - since;
  for (let round = 0; round < 3; round++) {
    let since = await other("cpuMs");
    times.remove.push((await moderator("remove", { name: `away${round * 300}` })).ms);
    times.removeOther.push(await spent(other, since));
    const joiner = await member(stage, relay, `joiner${round}`, false);
    const token = await moderator("invite");
    await other("sync");
    since = await other("cpuMs");
    const [own, start] = [await moderator("cpuMs"), now()];
    await joiner("join", { token });
    times.joiner.push(now() - start);
    times.join.push(await spent(moderator, own));
    times.joinOther.push(await spent(other, since));
    await joiner("close");
  }
  const [small, large] = costs.map(median);
  return [
    ["An awaited message at 10 members", small, "ms"],
    ["An awaited message at 1,000 members", large, "ms"],
    ["The one over the other", large / small, "x"],
    ["A removal at 1,000: the moderator, slowest of 3", Math.max(...times.remove), "ms"],
    ["A removal at 1,000: another member, slowest of 3", Math.max(...times.removeOther), "ms"],
    ["A join at 1,000: the moderator, slowest of 3", Math.max(...times.join), "ms"],
    ["A join at 1,000: another member, slowest of 3", Math.max(...times.joinOther), "ms"],
    ["A join at 1,000: the joiner's wait, slowest of 3", Math.max(...times.joiner), "ms"],
  ];
}

async function idle(stage) {
  const agent = await member(stage, await relayOf(stage, false), "idle", true);
  await agent("found", { count: 1000 });
  const { share, peakMb } = await agent("idle", { seconds: 20 });
  return [
    ["1,000 idle channels: peak resident memory", peakMb, "MB"],
    ["1,000 idle channels: share of a core", share * 100, "%"],
  ];
}

async function start(stage) {
  const relay = await relayOf(stage, false);
  const times = [];
  for (let run = 0; run < 7; run++)
    times.push((await (await stage.worker("agent.mjs"))("open", { name: "new", relay })).ms);
  return [["Importing the package and connecting", median(times), "ms"]];
}

async function huge(stage) {
  const figures = [];
  for (const durable of [false, true]) {
    const [sender, reader] = await pair(stage, await relayOf(stage, durable), durable, `${durable}`);
    const both = await Promise.all([sender("sendLarge", { size: 64 * 2 ** 20 }), reader("read", { count: 1 })]);
    const title = `A 64 MiB message, ${durable ? "durable" : "in memory"}`;
    figures.push(
      [title, both[1].ms, "ms"],
      [`${title}: longest held event loop`, Math.max(...both.map(({ heldMs }) => heldMs)), "ms"],
    );
  }
  return figures;
}

async function catchUp(stage) {
  const [sender, reader] = await pair(stage, await relayOf(stage, true), true);
  await reader("close");
  const figures = [];
  for (const count of [100_000, 1_000_000]) {
    await sender("send", { count, size: 256, window: 4096 });
    const returning = await stage.worker("agent.mjs");
    // Opening a first agent loads the modules, which is no part of catching up.
    await returning("open", { ...reader.options, dataDir: undefined });
    await returning("close");
    const { ms, heldMs, peakMb } = await returning("catchUp", { ...reader.options, count });
    await returning("close");
    const title = `Catching up on ${count.toLocaleString("en")} messages, durable`;
    figures.push(
      [title, ms, "ms"],
      [`${title}: peak resident memory`, peakMb, "MB"],
      [`${title}: longest held event loop`, heldMs, "ms"],
    );
  }
  return figures;
}

async function mcp() {
  const script = fileURLToPath(new URL("../mcp-call.mjs", import.meta.url));
  const { results } = JSON.parse(
    (await promisify(execFile)(process.execPath, [script, "--json", "--rounds", "5"])).stdout,
  );
  return results.map(({ name, medianMs }) => [`An MCP tool call: ${name}`, medianMs, "ms"]);
}

export const ALONE = { mcp, scale, idle, start, huge, catchup: catchUp };
