import { randomBytes } from "node:crypto";
import { memoryTransport } from "agent-conclave";
import { expect, test } from "vitest";
import { makePackage } from "../../src/channel/keyring.js";
import { addressOf, epochTag, frame, Kind, makeStamp, openControl, sealControl } from "../../src/channel/records.js";
import { readRequest, writeRequest } from "../../src/channel/requests.js";
import { signAs, signedHash } from "../../src/channel/signed.js";
import { readToken } from "../../src/channel/token.js";
import { storeWelcome } from "../../src/channel/welcome.js";
import { EMPTY } from "../../src/core/bytes.js";
import { encode } from "../../src/core/codec.js";
import { Answer, Credential, Plea, Refusal, WelcomeContext } from "../../src/core/generated/channel.js";
import { Notice } from "../../src/core/generated/roster.js";
import { generateKeyPair } from "../../src/core/keys.js";
import { agent, CHANNEL, drain, expectHealthy, failure, group, names, watched } from "../support/agents.js";
import { crookedRelay, insider } from "../support/insider.js";
import { tempDir } from "../support/processes.js";

const credential = (mallory, fields) => encode(Credential, { ...mallory.state.epoch.own, ...fields });
const change = ($case, value) => ({ changes: [{ kind: { $case, value } }] });

test.each([
  ["removes a member", async (mallory, [, bob]) => ({ remove: [mallory.leaf(bob)] })],
  ["promotes itself", async (mallory, [, , self]) => ({ note: change("promote", mallory.seat(self)) })],
  [
    "changes the name in its own leaf",
    async (mallory) => ({ credential: credential(mallory, { name: "acme/team/alice" }) }),
  ],
  ["carries no note that can be read", async () => ({ note: Uint8Array.of(0xff) })],
  [
    "adds an outsider",
    async ({ host, state }) => {
      const outsider = { ...host, name: "acme/team/eve", keys: generateKeyPair() };
      const { keyPackage } = await makePackage(outsider, state.roster.charter.channel, undefined);
      return { add: [keyPackage], note: { welcome: randomBytes(32) } };
    },
  ],
])("everyone ignores a plain member's commit that %s", async (_, make) => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "mallory"]);
  const mallory = insider(channels[2]);
  const { fingerprint } = channels[0];
  await mallory.append((await mallory.commit(await make(mallory, agents))).record);
  await expectHealthy(channels);
  expect(channels[0].fingerprint).toBe(fingerprint);
  expect(agents.map(({ warnings }) => warnings.length)).toEqual([1, 1, 1]);
});

test("everyone ignores a plain member's notice of removal or deletion", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "mallory"]);
  const mallory = insider(channels[2]);
  const { lastLink, signed } = mallory.state.roster.charter;
  for (const seat of [mallory.seat(agents[1]), ""]) {
    for (let since = 0; since < 6; since++) {
      const notice = { channel: channels[0].id, seat, since, link: lastLink.hash, head: signedHash(signed.head) };
      await mallory.append(mallory.control("notice", Notice, notice));
    }
  }
  await expectHealthy(channels);
  expect(agents[0].warnings).toEqual(Array(12).fill(failure("not_permitted")));
});

test("a removed member is not heard, even in the epoch whose keys it still holds", async () => {
  const relay = crookedRelay();
  const hooks = {};
  const options = (name) => name === "mallory" && { relay: relay.view(hooks) };
  const { agents, channels } = await group(relay.honest, ["alice", "bob", "mallory"], { options });
  const alice = insider(channels[0]);
  const { lastLink, signed } = alice.state.roster.charter;
  const notice = { channel: channels[0].id, since: 0, link: lastLink.hash, head: signedHash(signed.head) };
  // Mallory passes over the notice, and her next records land right behind it.
  hooks.tamper = () => [];
  hooks.intercept = async () => {
    hooks.intercept = undefined;
    await alice.append(alice.control("notice", Notice, { ...notice, seat: alice.seat(agents[2]) }));
  };
  channels[2].send("too late").catch(() => {});
  channels[2].rotate().catch(() => {});
  await expect.poll(() => names(channels[1])).toEqual(["alice", "bob"]);
  expect(await drain(channels[1])).toEqual([]);
  await expectHealthy(channels.slice(0, 2));
});

test("a replayed request for healing is not served again, by an honest member or by a hand-made commit", async () => {
  const relay = crookedRelay();
  const { agents, channels } = await group(relay.honest, ["alice", "bob", "mallory"]);
  const [bob, mallory] = [insider(channels[1]), insider(channels[2])];
  const old = await bob.plea();
  await bob.append(old);
  await expect.poll(() => channels[1].events).toEqual([["healed", "acme/team/bob"]]);
  await expectHealthy(channels);

  const { epoch } = channels[0];
  const { keyPackage } = Plea.decode(openControl(bob.state.log, old.subarray(2)).value.body);
  const reseating = { add: [keyPackage], remove: [mallory.leaf(agents[1])], note: { welcome: randomBytes(32) } };
  await mallory.append(old, (await mallory.commit(reseating)).record);
  // Were the request waiting, this commit would serve it.
  await channels[0].sync();
  await channels[0].rotate();
  await expectHealthy(channels);
  expect(channels[0].epoch).toBe(epoch + 1);
  expect(channels[1].events).toHaveLength(1);
});

/** What `from` would send to seat the holder of a key package in its own state of the group. */
async function forgeWelcome(from, { keyPackage, id }, { remove = [], standing = {} } = {}) {
  const { state, host } = from;
  const welcomeContext = encode(WelcomeContext, { secret: state.info.secret, roster: state.roster.signed });
  const { welcome, next } = await from.commit({ add: [keyPackage], remove, welcomeContext });
  const secret = randomBytes(32);
  await storeWelcome(host.log, secret, welcome, new AbortController().signal);
  const position = state.progress.cursor?.position ?? 1;
  const stands = { ...state.standing, epoch: next.epoch, tag: epochTag(next.authenticator), position, ...standing };
  return { welcome: secret, standing: stands, claim: state.tally.claim, packages: [id], again: false };
}

test("a removed member's answer to a request for healing is refused", async () => {
  const relay = crookedRelay();
  const hooks = {};
  const options = (name) => name === "bob" && { relay: relay.view(hooks) };
  const { agents, channels } = await group(relay.honest, ["alice", "bob", "mallory"], { options });
  const [bob, mallory] = [insider(channels[1]), insider(channels[2])];
  // Bob sees the notice but not the commit, and nobody else is there when he asks.
  hooks.tamper = (record) => (record.data[1] === Kind.commit ? [] : [record]);
  hooks.intercept = (_, [data]) => data[1] === Kind.commit && new Promise(() => {});
  await channels[0].remove(agents[2].id);
  await agents[0].close();
  await mallory.append(frame(Kind.batch, insider(channels[0]).state.epoch.stamp));
  await expect.poll(() => bob.state.keyring.length).toBeGreaterThan(0);

  const { fingerprint } = channels[1];
  const answer = await forgeWelcome(mallory, bob.state.keyring.at(-1), { remove: [mallory.leaf(agents[1])] });
  await mallory.append(mallory.control("answer", Answer, answer));
  await expect.poll(() => agents[1].warnings.at(-1).message).toMatch(/no longer a member/);
  expect(names(channels[1])).toEqual(["alice", "bob"]);
  expect(channels[1].fingerprint).toBe(fingerprint);
});

test("a former member cannot make a member believe that it is out, or that the channel has moved on", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "mallory"]);
  const [alice, mallory] = channels.map(insider);
  const { charter } = mallory.state.roster;
  await channels[0].remove(agents[1].id);
  const { fingerprint } = channels[0];
  const future = frame(Kind.batch, makeStamp(mallory.state.info.secret, 99, randomBytes(12)), randomBytes(99));
  await mallory.append(future, await mallory.plea({ standing: { ...mallory.state.standing, height: 99 } }));
  await expect.poll(() => alice.state.keyring.length).toBe(1);
  const foreign = insider(await agents[1].create("acme/team/other")).state.roster.charter;
  for (const { signed } of [charter, foreign]) {
    const refusal = { package: alice.state.keyring[0].id, code: "not_permitted", charter: signed };
    await mallory.append(mallory.control("refusal", Refusal, refusal));
  }
  await expectHealthy([channels[0]]);
  expect([channels[0].gaps, channels[0].fingerprint]).toEqual([[], fingerprint]);
});

test("neither the relay nor another holder of the token can pose as the group", async () => {
  const relay = crookedRelay();
  const dataDir = tempDir();
  const { agents, channels } = await group(relay.honest, ["alice"], { options: () => ({ dataDir }) });
  const token = await channels[0].invite({ maxUses: 2 });
  const { roster, door } = insider(channels[0]).state;
  await agents[0].close();
  const bob = await agent("bob", relay.honest);
  const joining = bob.join(token);
  await expect.poll(() => relay.appended.at(-1).topic).toBe(door.topic);

  // Mallory holds the token, so she can read the request. She answers from a channel of the same name.
  const { offer, reply } = await readRequest(relay.appended.at(-1).data.subarray(2), roster);
  const mallory = insider(await (await agent("mallory", relay.honest)).create(CHANNEL));
  const to = addressOf(reply, "reply");
  const say = (label, codec, message) =>
    sealControl(to, { $case: label, value: signAs(mallory.host.keys, label, codec, message) });
  const refusal = (charter) =>
    say("refusal", Refusal, { package: offer.id, code: "token_used", charter: charter.signed });
  const forged = [say("answer", Answer, await forgeWelcome(mallory, offer)), refusal(mallory.state.roster.charter)];
  await relay.log.append(to.topic, [...forged, refusal(roster.charter), randomBytes(80)]);
  await expect.poll(() => bob.warnings).toHaveLength(4);

  const alice = (await agent("alice", relay.honest, { dataDir })).channel(CHANNEL);
  await expectHealthy([alice, await joining]);
});

test("a member cannot redeem a token that it was not given", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "mallory"]);
  const { id } = readToken(await channels[0].invite({ role: "moderator" }));
  await channels[1].sync();
  const { host, state } = insider(channels[1]);
  const puppet = { ...host, name: "acme/team/puppet", keys: generateKeyPair() };
  const { keyPackage } = await makePackage(puppet, channels[0].id, undefined);
  const known = { id, keys: { ...generateKeyPair(), publicKey: state.roster.grants.get(id).key } };
  await host.log.append(state.door.topic, [writeRequest(known, puppet.keys, keyPackage, randomBytes(32))]);
  await expectHealthy(channels);
  expect(agents[0].warnings.map(({ message }) => message)).toEqual([
    expect.stringContaining("not signed with its token"),
  ]);
});

test("junk, truncated, replayed, far-future and foreign records are skipped and counted, after a restart too", async () => {
  const relay = crookedRelay();
  const dataDir = tempDir();
  const options = (name) => name === "carol" && { dataDir };
  const { agents, channels } = await group(relay.honest, ["alice", "bob", "carol"], { options });
  await (await agents[0].create("acme/team/other")).send("elsewhere");
  const foreign = relay.appended.at(-1).data;
  await agents[2].close();
  await channels[0].send("once");
  const real = relay.appended.at(-1).data;
  const future = Buffer.from(real);
  future.writeUInt32BE(1_000_000, 2);
  const junk = [EMPTY, randomBytes(1), Buffer.alloc(500, 0xee), frame(Kind.control, randomBytes(90))];
  const bad = [...junk, real.subarray(0, 20), real.subarray(0, -1).with(60, real[60] ^ 1), real, future, foreign];
  const alice = insider(channels[0]);
  await alice.append(...bad);
  await channels[0].send("after");

  const carol = await agent("carol", relay.honest, { dataDir });
  const back = watched(carol.channel(CHANNEL));
  for (const channel of [channels[1], back]) expect(await drain(channel)).toEqual(["once", "after"]);
  expect([agents[1].warnings.length, carol.warnings.length]).toEqual([bad.length, bad.length]);

  // All that the relay has ever stored, the Welcomes too, once more.
  const { epoch } = channels[0];
  for (const { topic, data } of [...relay.appended]) await relay.log.append(topic, [data]);
  expect(await drain(back)).toEqual([]);
  await expectHealthy([channels[0], channels[1], back]);
  expect([back.epoch, back.gaps, back.events, alice.state.keyring]).toEqual([epoch, [], [], []]);
});

test("a listener that throws is reported, and the channel goes on", async () => {
  const relay = memoryTransport();
  const { agents, channels } = await group(relay, ["alice"]);
  channels[0].on("joined", () => {
    throw new Error("from the application");
  });
  await expectHealthy([channels[0], await (await agent("bob", relay)).join(await channels[0].invite())]);
  expect(agents[0].warnings.map(({ cause }) => cause.message)).toEqual(["from the application"]);
});
