// A relay has lost a change that some members saw, and the others have built a history without it.
import { cpSync } from "node:fs";
import { expect, test } from "vitest";
import { engineOf } from "../../src/channel/channel.js";
import { Kind, sealControl } from "../../src/channel/records.js";
import { signedHash } from "../../src/channel/signed.js";
import { deferred } from "../../src/core/async.js";
import { hex } from "../../src/core/bytes.js";
import { Notice } from "../../src/core/generated/roster.js";
import { agent, CHANNEL, drain, expectHealthy, group, names, watched } from "../support/agents.js";
import { crookedRelay, insider } from "../support/insider.js";
import { tempDir } from "../support/processes.js";
import { skipAhead } from "./clock.js";
import { durableGroup, replaceDir } from "./durable.js";
import { messagesOf, noticeBy } from "./forgery.js";

const remove = (name) => (channel) => channel.remove(`acme/team/${name}`);
const demote = (name) => (channel) => channel.setRole(`acme/team/${name}`, "member");

/** The first two members are moderators. Only the member at `witness` saw the `change`, and all are closed. */
async function afterLost(members, change, witness = 0) {
  const made = await durableGroup(members, {}, { moderators: 2 });
  const { agents, channels, relay, relayDir, restartRelay } = made;
  const copy = tempDir();
  await Promise.all([...agents.toSpliced(witness, 1).map((each) => each.close()), relay.close()]);
  cpSync(relayDir, copy, { recursive: true });
  const second = await restartRelay();
  await change(channels[witness], made);
  await Promise.all([agents[witness].close(), second.close()]);
  replaceDir(relayDir, copy);
  await restartRelay();
  return made;
}

/** Each change of Carol's role adds a link. An even number leaves her a plain member. */
async function lengthen(channel, count) {
  for (let n = 0; n < count; n++) await channel.setRole("acme/team/carol", n % 2 ? "member" : "moderator");
}

/** Lets the members read the log, and then skips five seconds of their waiting. */
async function hurry(channels) {
  const contexts = channels.map((channel) => engineOf(channel).context);
  for (const context of contexts) await context.reachHead(context.signal);
  skipAhead(5);
  for (const context of contexts) context.kick();
}

async function converge(channels) {
  const states = () => hurry(channels).then(() => new Set(channels.map(({ fingerprint }) => fingerprint)).size);
  await expect.poll(states).toBe(1);
}

test("a removal survives a rewound relay, even if another moderator has built a longer chain without it", async () => {
  const members = ["alice", "bob", "mallory"];
  const { reopen } = await afterLost(members, remove("mallory"));
  const bob = await reopen("bob");
  for (let n = 0; n < 3; n++) await bob.invite();
  expect(names(bob)).toEqual(members);
  const alice = await reopen("alice");
  await expect.poll(() => names(bob)).toEqual(["alice", "bob"]);
  await expectHealthy([alice, bob]);
});

test("a plain member that alone saw a moderator's removal tells the others, and is healed", async () => {
  const noticeAlone = async (channel, { channels, agents }) => {
    const [alice, carol] = [insider(channels[0]), insider(channel)];
    await carol.append(
      sealControl(carol.state.log, { $case: "notice", value: noticeBy(alice, alice.seat(agents[1])) }),
    );
    await channel.sync();
  };
  const { reopen } = await afterLost(["alice", "mallory", "carol"], noticeAlone, 2);
  const [alice, mallory] = [await reopen("alice"), await reopen("mallory")];
  await mallory.invite();
  await alice.sync();
  const carol = await reopen("carol");
  await converge([alice, carol]);
  await expect.poll(() => mallory.ended).toBe("removed");
  await expectHealthy([alice, carol], [mallory]);
});

test("a removal whose signer lost its role in the history that wins is undone, with a warning", async () => {
  const { relay, dirs, reopen } = await afterLost(["alice", "bob", "eve"], remove("eve"));
  await demote("alice")(await reopen("bob"));
  const remover = await agent("alice", relay.url, { dataDir: dirs.alice });
  const alice = watched(remover.channel(CHANNEL));
  await expect.poll(() => messagesOf(remover)).toMatch(/removal was undone.*eve has its seat back/);
  await expect.poll(() => alice.events).toContainEqual(["joined", "acme/team/eve"]);
});

test.each([
  ["signs on", () => {}],
  ["removes its remover", remove("alice")],
])("a removed moderator that %s leaves a split, which a new token ends", async (_, retort) => {
  const { relay, dirs, reopen } = await afterLost(["alice", "mallory", "carol"], remove("mallory"));
  const mallory = await reopen("mallory");
  const carol = await agent("carol", relay.url, { dataDir: dirs.carol });
  const astray = watched(carol.channel(CHANNEL));
  await retort(mallory);
  await lengthen(mallory, 2);
  await astray.sync();
  const moderator = await agent("alice", relay.url, { dataDir: dirs.alice });
  const alice = watched(moderator.channel(CHANNEL));
  await expect.poll(() => hurry([alice, astray]).then(() => messagesOf(moderator))).toMatch(/Welcome|refusal/);
  expect([alice.gaps[0], names(alice)]).toEqual(["rewound", ["alice", "carol"]]);
  expect(astray.fingerprint).not.toBe(alice.fingerprint);

  await astray.leave();
  const alone = () => names(alice).length === 1 && insider(alice).state.following;
  await expect.poll(() => hurry([alice]).then(alone)).toBe(true);
  await expectHealthy([alice, await carol.join(await alice.invite())]);
  expect(await drain(mallory)).toEqual([]);
});

test("a moderator that leaves names its last head in its notice", async () => {
  const [relay, hooks, landing] = [crookedRelay(), {}, deferred()];
  const options = (name) => name === "alice" && { relay: relay.view(hooks) };
  const { agents, channels } = await group(relay.honest, ["alice", "bob", "carol"], { moderators: 2, options });
  await agents[1].close();
  const { committer, notices } = engineOf(channels[0]).parts;
  const { state } = insider(channels[2]);
  const { height } = state.standing;
  hooks.intercept = (_, [data]) => data[1] === Kind.commit && landing.promise;
  const first = channels[0].invite();
  await expect.poll(() => committer.busy).toBe(true);
  const calls = Promise.allSettled([first, channels[0].leave(), channels[0].invite()]);
  await expect.poll(() => notices.leaving).toBe(true);
  landing.resolve();
  expect((await calls).map(({ status }) => status)).toEqual(["fulfilled", "fulfilled", "rejected"]);
  await channels[2].sync();
  const {
    head,
    notices: [notice],
  } = state.roster.charter.signed;
  expect([hex(Notice.decode(notice.body).head), state.standing.height]).toEqual([hex(signedHash(head)), height + 1]);
});
