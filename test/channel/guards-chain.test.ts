// What nobody can do to the chain of signatures behind a roster, or in another's name.
import { memoryTransport } from "agent-conclave";
import { expect, test, vi } from "vitest";
import { makePackage } from "../../src/channel/keyring.js";
import { frame, Kind, openControl, sealControl } from "../../src/channel/records.js";
import { readRequest } from "../../src/channel/requests.js";
import { RosterDraft, signerOf } from "../../src/channel/roster-draft.js";
import { signAs, signedHash } from "../../src/channel/signed.js";
import { encode } from "../../src/core/codec.js";
import { box } from "../../src/core/crypto.js";
import { Answer, Refusal, Settled } from "../../src/core/generated/channel.js";
import { Head, Link, Signed } from "../../src/core/generated/roster.js";
import { generateKeyPair } from "../../src/core/keys.js";
import { agent, CHANNEL, expectHealthy, group, names } from "../support/agents.js";
import { crookedRelay, insider } from "../support/insider.js";
import { tempDir } from "../support/processes.js";
import { madeUpAnswer, messagesOf, noticeBy, provoke } from "./forgery.js";

/** The charter that `from` knew last, with a link for each of `heirs` in turn, and a head that seats nobody. */
function extended(from, heirs = []) {
  const { signed, head } = from.state.roster.charter;
  const links = [...signed.links];
  let keys = from.host.keys;
  for (const heir of heirs) {
    const moderators = [{ key: heir.publicKey, seat: "0".repeat(32), term: 0 }];
    links.push(
      signAs(keys, "link", Link, { previous: signedHash(links.at(-1)), height: 90 + links.length, moderators }),
    );
    keys = heir;
  }
  const body = { ...head, height: 999, link: signedHash(links.at(-1)), seats: [] };
  return { links, head: signAs(keys, "head", Head, body), notices: [] };
}

const newHead = (from) => extended(from);
const newLinks = (from) => extended(from, [generateKeyPair(), generateKeyPair()]);

/** Bob reads the notice against Mallory. Unless it is `sealed`, no moderator is there to sign a roster without her. */
async function afterRemoval({ moderators, sealed }) {
  const { agents, channels } = await group(memoryTransport(), ["alice", "mallory", "bob"], { moderators });
  const [alice, mallory, bob] = channels.map(insider);
  if (sealed) await channels[0].remove(agents[1].id);
  await agents[0].close();
  const notice = { $case: "notice", value: noticeBy(alice, mallory.seat(agents[1])) };
  if (!sealed) await bob.append(sealControl(bob.state.log, notice));
  await channels[2].sync();
  return { mallory, bob, channel: channels[2], warned: () => messagesOf(agents[2]) };
}

test.each([
  ["a member, with a head", { moderators: 1, sealed: true }, newHead, /no moderator signed the roster/],
  ["a member, with links", { moderators: 1, sealed: true }, newLinks, /no moderator signed a link/],
  ["a moderator, with a head", { moderators: 2, sealed: false }, newHead, /without proof/],
  ["a moderator, with links", { moderators: 2, sealed: false }, newLinks, /without proof/],
  ["a moderator, with a longer chain", { moderators: 2, sealed: true }, newLinks, /without proof/],
])("someone who was removed cannot oust a member by signing on: %s", async (_, how, forge, warning) => {
  const { mallory, bob, channel, warned } = await afterRemoval(how);
  const { id } = await provoke(mallory, bob);
  await mallory.append(mallory.control("refusal", Refusal, { package: id, code: "", charter: forge(mallory) }));
  await channel.sync();
  expect([channel.ended, warned()]).toEqual([undefined, expect.stringMatching(warning)]);
});

test("a moderator who lost its role cannot oust a member with a chain that parts before that", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "mallory", "bob"], { moderators: 2 });
  const [, mallory, bob] = channels.map(insider);
  const charter = newLinks(mallory);
  await channels[0].setRole(agents[1].id, "member");
  const { id } = await provoke(mallory, bob);
  await mallory.append(mallory.control("refusal", Refusal, { package: id, code: "", charter }));
  await expectHealthy(channels);
  expect(messagesOf(agents[2])).toMatch(/without proof/);
});

test("a removed moderator's Welcome is refused, though its chain is longer and voids the removal", async () => {
  const { mallory, bob, channel, warned } = await afterRemoval({ moderators: 2, sealed: true });
  const { keys } = mallory.host;
  let { roster } = mallory.state;
  const [{ seat }] = roster.charter.moderators;
  for (const $case of ["demote", "promote", "demote"]) {
    const draft = new RosterDraft(roster, keys.publicKey);
    draft.apply({ kind: { $case, value: seat } });
    roster = draft.seal(signerOf(keys));
  }
  await mallory.append(mallory.control("answer", Answer, await madeUpAnswer(mallory, bob, { roster })));
  await channel.sync();
  expect([names(channel), warned()]).toEqual([["alice", "bob"], expect.stringMatching(/does not follow/)]);
});

test("a removed moderator's Welcomes have its notice repeated once for each key package", async () => {
  const { mallory, bob, channel } = await afterRemoval({ moderators: 2, sealed: true });
  let { roster } = mallory.state;
  const { seat } = roster.seats.get(bob.host.id);
  for (const $case of ["promote", "demote"]) {
    const draft = new RosterDraft(roster, mallory.host.keys.publicKey);
    draft.apply({ kind: { $case, value: seat } });
    roster = draft.seal(signerOf(mallory.host.keys));
  }
  const answer = mallory.control("answer", Answer, await madeUpAnswer(mallory, bob, { roster }));
  const appends = vi.spyOn(bob.host.log, "append");
  for (let n = 0; n < 3; n++) {
    await mallory.append(answer);
    await channel.sync();
  }
  const sent = appends.mock.calls.flatMap(([, records]) => records).filter((record) => record[1] === Kind.control);
  const kinds = sent.map((record) => openControl(bob.state.log, record.subarray(2)).$case);
  expect(kinds.filter((kind) => kind === "notice")).toHaveLength(1);
});

test("neither a roster from before a member joined nor one that seats it ousts it", async () => {
  const relay = memoryTransport();
  const { channels } = await group(relay, ["alice", "mallory"]);
  const mallory = insider(channels[1]);
  const earlier = mallory.state.roster.charter.signed;
  const bob = await (await agent("bob", relay)).join(await channels[0].invite());
  const { id } = await provoke(mallory, insider(bob));
  for (const charter of [earlier, insider(bob).state.roster.charter.signed]) {
    await mallory.append(mallory.control("refusal", Refusal, { package: id, code: "", charter }));
  }
  await expectHealthy([...channels, bob]);
});

test("a moderator's notice counts neither altered nor in another channel", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "mallory"]);
  const [alice, mallory] = channels.map(insider);
  const elsewhere = noticeBy(insider(await agents[0].create("acme/team/other")), "");
  const altered = { ...noticeBy(alice, ""), signature: elsewhere.signature };
  for (const value of [elsewhere, altered])
    await mallory.append(sealControl(mallory.state.log, { $case: "notice", value }));
  await expectHealthy(channels);
  expect(agents[0].warnings.map(({ code }) => code)).toEqual(["not_permitted", "not_permitted"]);
});

test("after a notice, its target's commit is void, and so is one that keeps its leaf", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "eve", "mallory"]);
  const [alice, bob, eve, mallory] = channels.map(insider);
  await Promise.all([0, 2, 3].map((index) => agents[index].close()));
  const value = noticeBy(alice, alice.seat(agents[3]));
  const note = { base: bob.state.roster.withNotice(value).digest };
  const commits = [await mallory.commit({ note }), await eve.commit({ note })];
  await bob.append(sealControl(bob.state.log, { $case: "notice", value }), ...commits.map(({ record }) => record));
  await channels[1].sync();
  expect(agents[1].warnings.map(({ message }) => message)).toEqual([expect.stringMatching(/keeps someone/)]);
});

test("a member cannot plead with someone else's key package", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "mallory"]);
  const [, bob, mallory] = channels.map(insider);
  const { keyPackage } = await makePackage(bob.host, channels[0].id, undefined, [], bob.state.epoch.own.serial);
  await mallory.append(await mallory.plea({ keyPackage }));
  await expectHealthy(channels);
  expect([channels[0].events, messagesOf(agents[0])]).toEqual([[], expect.stringMatching(/someone else's/)]);
});

test("a member cannot have a join request passed over as settled", async () => {
  const [relay, dataDir] = [crookedRelay(), tempDir()];
  const options = (name) => name === "alice" && { dataDir };
  const { agents, channels } = await group(relay.honest, ["alice", "mallory"], { options });
  const token = await channels[0].invite();
  await Promise.all([agents[0].close(), channels[1].sync()]);
  const { state, host } = insider(channels[1]);
  const joining = (await agent("bob", relay.honest)).join(token);
  await expect.poll(() => relay.appended.at(-1).topic).toBe(state.door.topic);
  const { id } = await readRequest(relay.appended.at(-1).data.subarray(2), state.roster);
  const settled = encode(Signed, signAs(host.keys, "settled", Settled, { request: id, serial: 2 ** 50 }));
  await host.log.append(state.door.topic, [frame(Kind.settled, box(state.door.key, settled))]);

  const alice = (await agent("alice", relay.honest, { dataDir })).channel(CHANNEL);
  await alice.sync();
  expect(names(alice)).toContain("bob");
  await expectHealthy([alice, channels[1], await joining]);
});
