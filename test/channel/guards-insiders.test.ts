// What members and former members cannot do with the keys that they hold.
import { randomBytes } from "node:crypto";
import { memoryTransport } from "agent-conclave";
import { expect, onTestFinished, test, vi } from "vitest";
import { engineOf } from "../../src/channel/channel.js";
import { makePackage } from "../../src/channel/keyring.js";
import { addressOf, Kind, sealControl } from "../../src/channel/records.js";
import { readRequest } from "../../src/channel/requests.js";
import { signAs } from "../../src/channel/signed.js";
import { storeWelcome } from "../../src/channel/welcome.js";
import * as crypto from "../../src/core/crypto.js";
import { Answer, Plea, Refusal } from "../../src/core/generated/channel.js";
import { Head } from "../../src/core/generated/roster.js";
import { Group } from "../../src/mls/index.js";
import { recordHash } from "../../src/transport/log.js";
import { agent, CHANNEL, drain, expectHealthy, group, names, watched } from "../support/agents.js";
import { crookedRelay, insider } from "../support/insider.js";
import { tempDir } from "../support/processes.js";
import { skipAhead } from "./clock.js";
import { madeUpAnswer, messagesOf, noticeBy, provoke, rumour } from "./forgery.js";

test("a member cannot hold off its removal by claiming that the channel has moved on", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "mallory"]);
  const [alice, mallory] = channels.map(insider);
  const lie = await mallory.plea({ standing: { ...mallory.state.standing, height: 99 }, stuck: false });
  await agents[1].close();
  await alice.append(lie);
  await expect.poll(() => alice.state.following).toBe(false);
  const removing = channels[0].remove(agents[1].id);
  await expect.poll(() => names(channels[0])).toEqual(["alice"]);
  // Alone now, she restarts the group once she has waited for a healing.
  const { context } = engineOf(channels[0]);
  await context.idle();
  skipAhead(10);
  context.kick();
  await removing;
  await expectHealthy([channels[0]]);
});

test("a removed moderator cannot oust a member with a notice that it signs afterwards", async () => {
  const relay = crookedRelay();
  const { agents, channels } = await group(relay.honest, ["alice", "mallory", "bob"], { moderators: 2 });
  const [alice, mallory, bob] = channels.map(insider);
  const { id } = await provoke(mallory, bob);
  await expectHealthy(channels);
  const charter = { ...mallory.state.roster.charter.signed, notices: [noticeBy(mallory, mallory.seat(agents[2]))] };
  const removal = sealControl(alice.state.log, { $case: "notice", value: noticeBy(alice, alice.seat(agents[1])) });
  await alice.append(removal, mallory.control("refusal", Refusal, { package: id, code: "not_permitted", charter }));
  await channels[2].sync();
  expect(channels[2].events).toEqual([["left", "acme/team/mallory"]]);
  await expectHealthy([channels[0], channels[2]]);
});

test("a former member's junk does not hold up the sends of a member whose log once broke off", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "mallory"]);
  const [alice, , mallory] = channels.map(insider);
  await channels[0].remove(agents[2].id);
  const { context, parts } = engineOf(channels[0]);
  await context.run(() => {
    parts.healer.broke("expired");
    context.state.touch({ broken: false });
    context.kick();
  });
  await channels[0].send("after the break");
  // The pause before the next plea grows with each suspicion, and here it never ends.
  const now = vi.spyOn(Date, "now").mockReturnValue(Date.now());
  onTestFinished(() => now.mockRestore());
  await provoke(mallory, alice);
  await mallory.append(rumour(mallory));
  await channels[0].sync();
  expect(alice.state.progress.mustPlead).toBe(true);
  await channels[0].send("after the junk", { signal: AbortSignal.timeout(30_000) });
  expect(await drain(channels[1])).toEqual(["after the break", "after the junk"]);
});

test("a plea that was left under another name does not spoil commits once its key has a seat", async () => {
  const relay = crookedRelay();
  const hooks = {};
  const options = (name) => name === "alice" && { relay: relay.view(hooks) };
  const { agents, channels } = await group(relay.honest, ["alice", "mallory"], { options });
  const mallory = insider(channels[1]);
  const token = await channels[0].invite();
  await channels[1].leave();
  await channels[0].rotate();
  const alias = { ...mallory.host, name: "acme/team/alias" };
  const { keyPackage } = await makePackage(alias, channels[0].id, undefined, [], Date.now() + 3600_000);
  const { standing, tally } = mallory.state;
  const plea = mallory.control("plea", Plea, { standing, claim: tally.claim, keyPackage, stuck: true });
  // It lands just ahead of the commit that admits her again.
  hooks.intercept = async (_, [data]) => {
    if (data[1] !== Kind.commit) return;
    hooks.intercept = undefined;
    await mallory.append(plea);
  };
  const back = await agents[1].join(token);
  await channels[0].rotate();
  await expectHealthy([channels[0], back]);
});

test.each([
  ["the last epoch that there can be", { epoch: 2 ** 32 - 1 }],
  ["the last count that there can be", { claim: { count: Number.MAX_SAFE_INTEGER } }],
  ["a hash that would fill every record", { claim: { priorHash: randomBytes(400_000) } }],
  ["a place beyond records that are yet to be read", { position: 1_000_000 }],
])("a member's Welcome is refused if it gives %s", async (_, fields) => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "mallory"]);
  const [alice, mallory] = channels.map(insider);
  await mallory.append(mallory.control("answer", Answer, await madeUpAnswer(mallory, alice, fields)));
  await channels[0].sync();
  expect([channels[0].events, channels[0].gaps]).toEqual([[], []]);
  expect(messagesOf(agents[0])).toMatch(/out of range/);
  await expectHealthy(channels);
});

test("a member that draws another into a made-up group causes a gap, and is removed all the same", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "mallory"]);
  const [alice, , mallory] = channels.map(insider);
  await mallory.append(mallory.control("answer", Answer, await madeUpAnswer(mallory, alice, {})));
  await expect.poll(() => channels[0].gaps[0]).toBe("diverged");
  await channels[0].remove(agents[2].id);
  await expectHealthy(channels.slice(0, 2), [channels[2]]);
});

test("a healing does not undo a removal that was read just before it", async () => {
  const relay = crookedRelay();
  const dataDir = tempDir();
  const options = (name) => name === "bob" && { dataDir };
  const { agents, channels } = await group(relay.honest, ["alice", "bob", "eve", "mallory"], { options });
  const [alice, bob, eve] = channels.map(insider);
  const answer = await madeUpAnswer(eve, bob, {});
  await Promise.all(agents.map((each) => each.close()));
  // Eve's Welcome still seats Mallory, and has Bob read on from behind the notice.
  const { log } = alice.state;
  const removal = sealControl(log, { $case: "notice", value: noticeBy(alice, alice.seat(agents[3])) });
  await relay.log.append(log.topic, [removal]);
  answer.standing.position = await relay.log.head(log.topic);
  answer.claim.last = recordHash(removal);
  await relay.log.append(log.topic, [eve.control("answer", Answer, answer)]);

  const back = watched((await agent("bob", relay.honest, { dataDir })).channel(CHANNEL));
  await back.send("not for mallory");
  expect(back.events).toContainEqual(["healed", "acme/team/bob"]);
  expect(names(back)).toEqual(["alice", "bob", "eve"]);
});

test("the work of fetching a Welcome grows no faster than its parts, in whichever order they lie", async () => {
  const relay = crookedRelay();
  const { agents, channels } = await group(relay.honest, ["alice", "mallory"]);
  const [alice, mallory] = channels.map(insider);
  await channels[0].remove(agents[1].id);
  const { id } = await provoke(mallory, alice);
  const [welcome, parts] = [randomBytes(32), []];
  const collector = { maxRecordBytes: 65, append: async (_, records) => void parts.unshift(...records) };
  await storeWelcome(collector, welcome, randomBytes(200), new AbortController().signal);
  await relay.log.append(addressOf(welcome, "welcome").topic, parts);

  const unbox = vi.spyOn(crypto, "unbox");
  onTestFinished(() => unbox.mockRestore());
  const standing = { ...alice.state.standing, epoch: 99 };
  const answer = { welcome, standing, claim: alice.state.tally.claim, packages: [id], again: false };
  await mallory.append(mallory.control("answer", Answer, answer));
  await expect.poll(() => messagesOf(agents[0])).toMatch(/Cannot join with this Welcome/);
  expect(unbox.mock.calls.length).toBeGreaterThan(200);
  expect(unbox.mock.calls.length).toBeLessThan(1000);
});

test("a member cannot have moderators sign answers for key packages that its commit does not add", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "mallory"]);
  const [, bob, mallory] = channels.map(insider);
  const { keyPackage } = await provoke(mallory, bob);
  await expectHealthy(channels);
  const note = { welcome: randomBytes(32), replies: [{ secret: randomBytes(32), package: "x".repeat(400_000) }] };
  const { fingerprint } = channels[0];
  await mallory.append((await mallory.commit({ add: [keyPackage], remove: [mallory.leaf(agents[1])], note })).record);
  await channels[0].sync();
  expect(channels[0].fingerprint).toBe(fingerprint);
  await expectHealthy(channels);
});

test("a moderator who has stepped down cannot speak for the group to the holder of a later token", async () => {
  const relay = crookedRelay();
  const dataDir = tempDir();
  const options = (name) => name === "alice" && { dataDir };
  const { agents, channels } = await group(relay.honest, ["mallory", "alice"], { moderators: 2, options });
  const mallory = insider(channels[0]);
  await channels[0].setRole(agents[0].id, "member");
  const { signed, head } = mallory.state.roster.charter;
  const token = await channels[1].invite();
  await Promise.all([agents[1].close(), channels[0].sync()]);
  const bob = await agent("bob", relay.honest);
  const joining = bob.join(token);
  await expect.poll(() => relay.appended.at(-1).topic).toBe(mallory.state.door.topic);

  // She signed the last link, so a head of her own making passes for the one with which she stepped down.
  const { offer, reply } = await readRequest(relay.appended.at(-1).data.subarray(2), mallory.state.roster);
  const charter = { ...signed, head: signAs(mallory.host.keys, "head", Head, { ...head, detail: randomBytes(32) }) };
  const value = signAs(mallory.host.keys, "refusal", Refusal, { package: offer.id, code: "token_used", charter });
  const to = addressOf(reply, "reply");
  await relay.log.append(to.topic, [sealControl(to, { $case: "refusal", value })]);
  await Promise.race([joining, expect.poll(() => messagesOf(bob)).toMatch(/does not come from a moderator/)]);
  const alice = (await agent("alice", relay.honest, { dataDir })).channel(CHANNEL);
  await expectHealthy([channels[0], alice, await joining]);
});

test("a joiner's keys open nothing from before, and a removed member's nothing from after", async () => {
  const relay = crookedRelay();
  const { agents, channels } = await group(relay.honest, ["alice", "bob"]);
  const sent = async (text) => {
    await channels[0].send(text);
    return relay.appended.findLast(({ data }) => data[1] === Kind.batch).data;
  };
  const before = await sent("before");
  const joiner = await agent("mallory", relay.honest, { dataDir: tempDir() });
  const { state, host } = insider(await joiner.join(await channels[0].invite()));
  const { epoch } = state;
  const slots = state.rows.scan("key/slot/").map(([slot, value]) => [Number(slot), value]);
  const copy = Group.restore(epoch.group.save(), slots, host.keys);
  const open = (record) => copy.decrypt(record.subarray(2 + epoch.stamp.length), 100);
  const during = await sent("during");
  await channels[0].remove(joiner.id);
  const removal = relay.appended.findLast(({ data }) => data[1] === Kind.commit).data;
  const after = await sent("after");

  expect(Buffer.from(open(during).plaintext).includes("during")).toBe(true);
  for (const record of [before, after]) expect(() => open(record)).toThrow(/invalid/);
  const commit = await copy.inspect(crypto.unbox(epoch.commitKey, removal.subarray(2 + epoch.stamp.length)));
  expect(commit.updated).toBeDefined();
  await expect(commit.open()).rejects.toThrow(/removes this member/);
  expect([names(channels[0]), agents[0].warnings]).toEqual([["alice", "bob"], []]);
});
