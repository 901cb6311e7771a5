import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { Sequencer } from "../../src/slim/sequencer.js";
import { accept, heard, IMPATIENT, names, ROOM, skippableTime, startNetwork, watch } from "./network.js";
import { startProxy } from "./proxy.js";

const numbered = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}${index}`);
const isData = ({ type }) => /^(MSG|RTX)/.test(type);
/** Retries that run out only when a test skips `RETRIES_MS`, which is too short for heartbeats to be missed. */
const FEW_RETRIES = { retryIntervalMs: 1000, maxRetries: 25 };
const RETRIES_MS = 28_000;
/** After this long without a heartbeat, a member is offline. */
const SILENCE_MS = 40_000;

/** Our agent behind a proxy, in the group of an official moderator. */
async function behindProxy(retry) {
  const network = await startNetwork();
  const proxy = await startProxy(network.url);
  const moderator = await network.official("moderator");
  const agent = await network.ours("us", { node: proxy.url });
  await moderator.create(retry && { retry });
  const [, group] = await Promise.all([moderator.invite(agent.name), accept(agent)]);
  return { network, proxy, moderator, agent, group, us: watch(group) };
}

/** Our moderator, and our participant behind a proxy. */
async function ourPair(options) {
  skippableTime();
  const network = await startNetwork();
  const proxy = await startProxy(network.url);
  const [alice, bob] = [await network.ours("alice", options), await network.ours("bob", { node: proxy.url })];
  const group = await alice.create(ROOM);
  const [, joined] = await Promise.all([group.add(bob.name), accept(bob)]);
  return { network, proxy, alice, bob, group, joined, atBob: watch(joined) };
}

test("with a fifth of all data frames dropped, messages arrive once and in order in both directions", async () => {
  // The official sender repeats all that is unacknowledged at each interval, and a short one swamps a busy machine.
  const { proxy, moderator, group, us } = await behindProxy({ retryIntervalMs: 1000, maxRetries: 60 });
  const dice = fc.sample(fc.nat(4), { seed: 7, numRuns: 997, unbiased: true });
  let throws = 0;
  proxy.drop = (frame) => isData(frame) && dice[throws++ % dice.length] === 0;
  await moderator.send("start");
  const [theirs, ours] = [numbered("theirs ", 40), numbered("ours ", 40)];
  await Promise.all([moderator.sendAll(theirs), ...ours.map((text) => group.send(text))]);
  await heard(us, ["start", ...theirs]);
  await heard(moderator, ours);
  expect(proxy.dropped).toBeGreaterThan(20);
  expect(us.gaps).toEqual([]);
});

test("a sender's very first message is not overtaken when it is dropped", async () => {
  const { proxy, moderator, group, us } = await behindProxy();
  const seen = new Set();
  proxy.drop = ({ direction, type, id }) => type === "MSG" && id === 1 && !seen.has(direction) && !!seen.add(direction);
  await Promise.all([moderator.sendAll(["a", "b", "c"]), ...["x", "y", "z"].map((text) => group.send(text))]);
  await heard(moderator, ["x", "y", "z"]);
  await expect.poll(() => us.texts.at(-1)).toBe("c");
  await expect.poll(() => (us.gaps.length > 0 ? ["a", ...us.texts] : us.texts)).toEqual(["a", "b", "c"]);
  expect(proxy.dropped).toBe(2);
});

test("a message that never gets through is reported as a gap, and later ones follow", async () => {
  skippableTime();
  const { proxy, moderator, us } = await behindProxy(FEW_RETRIES);
  proxy.drop = ({ direction, id }) => direction === "in" && id === 2;
  await moderator.send("one");
  moderator.send("two").catch(() => {});
  await expect.poll(() => proxy.dropped).toBeGreaterThan(0);
  await moderator.send("three");
  vi.advanceTimersByTime(RETRIES_MS);
  await heard(us, ["one", "three"]);
  expect(us.gaps).toEqual([
    { reason: "expired", message: `A message from "${moderator.name}" could not be recovered.` },
  ]);
});

test("a member that was offline gets what the sender still holds, and a gap for the rest", async () => {
  const { network, proxy, group, atBob } = await ourPair();
  const missed = numbered("missed ", 520);
  proxy.drop = ({ type, id }) => type === "HEARTBEAT" || (type === "MSG" && id > 1 && id <= 1 + missed.length);
  await group.send("before");
  vi.advanceTimersByTime(SILENCE_MS);
  const carol = await network.ours("carol");
  await Promise.all([group.add(carol.name), accept(carol)]);
  await Promise.all(missed.map((text) => group.send(text)));
  await group.send("after");
  await heard(atBob, ["before", ...missed.slice(-511), "after"]);
  const lost = atBob.gaps.map(({ message }) => Number.parseInt(message, 10) || 1);
  expect(lost.reduce((sum, count) => sum + count)).toBe(9);
});

test("a send that nobody acknowledged rejects, and is taken once if its id is sent again", async () => {
  const { proxy, alice, group, atBob } = await ourPair(FEW_RETRIES);
  await expect((await alice.create("acme/test/empty")).send("hello?")).rejects.toMatchObject({ code: "unavailable" });
  proxy.drop = isData;
  const outcomes = Promise.allSettled([group.send("one", { id: "1" }), group.send("two")]);
  vi.advanceTimersByTime(RETRIES_MS);
  expect((await outcomes).map(({ reason }) => reason?.code)).toEqual(["unavailable", "unavailable"]);
  expect(atBob.texts).toEqual([]);
  proxy.drop = () => false;
  for (const [text, id] of [
    ["one", "1"],
    ["one", "1"],
    ["two", "2"],
  ])
    await group.send(text, { id });
  await heard(atBob, ["one", "two"]);
});

test("every kind of control message survives the loss of its first copy", async () => {
  const network = await startNetwork();
  const proxy = await startProxy(network.url);
  const seen = new Set();
  proxy.drop = ({ direction, type, id }) => !seen.has(direction + type + id) && !!seen.add(direction + type + id);
  const alice = await network.ours("alice", { node: proxy.url, retryIntervalMs: 50, maxRetries: 1000 });
  const [bob, carol] = [await network.ours("bob"), await network.ours("carol")];
  const group = await alice.create(ROOM);
  const [, ...joined] = await Promise.all([group.add([bob.name, carol.name]), accept(bob), accept(carol)]);
  const [atBob, atCarol] = joined.map(watch);
  expect(joined.map(names)).toEqual([names(group), names(group)]);
  await group.remove(bob.name);
  expect(joined[1].epoch).toBe(group.epoch);
  await group.send("hello");
  await group.delete();
  expect([atBob, atCarol]).toMatchObject([
    { closed: "removed", texts: [] },
    { closed: "deleted", texts: ["hello"] },
  ]);
});

test("across a restart of the node, sends wait and then arrive in order", async () => {
  const network = await startNetwork();
  const [peer, agent] = [await network.official("peer"), await network.ours("us")];
  const group = await agent.create(ROOM);
  const us = watch(group);
  await group.add(peer.name);
  await Promise.all([group.send("before"), peer.send("before")]);
  const texts = numbered("during ", 20);
  const early = texts.slice(0, 10).map((text) => group.send(text));
  await network.stop();
  await expect.poll(() => agent.statuses).toEqual(["reconnecting"]);
  const late = texts.slice(10).map((text) => group.send(text));
  await network.resume();
  await Promise.all([...early, ...late]);
  await peer.sendAll(texts);
  await heard(peer, ["before", ...texts]);
  await heard(us, ["before", ...texts]);
  expect(agent.statuses).toEqual(["reconnecting", "connected"]);
  expect(us.gaps).toEqual([]);
});

test("having missed a commit of an official moderator, we rejoin, report a gap, and leave it able to invite", async () => {
  const { network, proxy, moderator, agent, group, us } = await behindProxy(IMPATIENT);
  const other = await network.official("other");
  await moderator.send("before");
  proxy.drop = ({ type }) => type === "GROUP_UPDATE" && !us.events.includes(`healed ${agent.name}`);
  await moderator.invite(other.name);
  // This shows us the later epoch. Whether we get it depends on its sender's retries outlasting the rejoin.
  await other.send("nudge");
  await expect.poll(() => us.events).toContain(`healed ${agent.name}`);
  expect(us.gaps).toMatchObject([{ message: expect.stringContaining("missed a change of keys") }]);
  await other.send("after");
  await expect.poll(() => us.texts.filter((text) => text !== "nudge")).toEqual(["before", "after"]);
  await group.send("back");
  await heard(other, ["back"]);
  const third = await network.official("third");
  await moderator.invite(third.name);
  expect(names(group)).toEqual([moderator.name, other.name, third.name, agent.name]);
  expect(agent.warnings).toEqual([]);
});

test("a participant that was cut off rejoins when its link returns, and one that was removed is told", async () => {
  const { network, proxy, bob, group, joined, atBob } = await ourPair();
  const carol = await network.official("carol");
  /** Bob misses `change`, which the moderator makes without waiting for him. */
  async function whileCutOff(change) {
    proxy.hold();
    await expect.poll(() => bob.statuses.at(-1)).toBe("reconnecting");
    vi.advanceTimersByTime(SILENCE_MS);
    await change();
    proxy.release();
  }
  await whileCutOff(() => group.add(carol.name));
  await expect.poll(() => atBob.events).toEqual([`healed ${bob.name}`, `joined ${carol.name}`]);
  await joined.send("back");
  await carol.send("hello");
  await heard(carol, ["back"]);
  await heard(atBob, ["hello"]);
  expect(atBob.gaps).toHaveLength(1);

  await whileCutOff(() => group.remove(bob.name));
  await expect.poll(() => atBob.closed).toBe("removed");
});

test("in any order of arrival, each id is delivered in order or counted as lost, across the counter's wrap", () => {
  const step = fc.oneof({ weight: 5, arbitrary: fc.nat(60) }, fc.nat(3000), fc.constant("tick"), fc.constant("refuse"));
  const property = fc.property(fc.constantFrom(5, 2 ** 31 - 20), fc.array(step, { maxLength: 80 }), (start, steps) => {
    let [expected, highest] = [0, -1];
    const [taken, delivered, requested] = [[], [], []];
    const host = {
      deliver: (offset) => {
        expect(offset).toBe(expected++);
        delivered.push(offset);
      },
      lost: (count) => (expected += count),
      request: (id) => requested.push(id),
    };
    const sequencer = new Sequencer(host, 2, start);
    for (const each of steps) {
      if (each === "tick") sequencer.tick();
      else if (each === "refuse") sequencer.refused(requested.pop() ?? 0);
      else if (sequencer.accept((start + each) % 2 ** 31, each, false)) taken.push(each);
      if (typeof each === "number") highest = Math.max(highest, each);
    }
    sequencer.flush();
    expect(expected).toBe(highest + 1);
    expect(delivered).toEqual(taken.sort((a, b) => a - b));
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});
