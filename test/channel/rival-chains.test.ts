// A relay has lost a change that some members saw, and the others have built a history without it.
import { cpSync } from "node:fs";
import { expect, test } from "vitest";
import { engineOf } from "../../src/channel/channel.js";
import { sealControl } from "../../src/channel/records.js";
import { agent, CHANNEL, drain, expectHealthy, names, watched } from "../support/agents.js";
import { insider } from "../support/insider.js";
import { tempDir } from "../support/processes.js";
import { skipAhead } from "./clock.js";
import { durableGroup, replaceDir } from "./durable.js";
import { messagesOf, noticeBy } from "./forgery.js";

const remove = (name) => (channel) => channel.remove(`acme/team/${name}`);
const demote = (name) => (channel) => channel.setRole(`acme/team/${name}`, "member");
const links = (channel) => insider(channel).state.standing.links;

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

test.each([0, 2, 6])(
  "a removed moderator's chain of %i more links is outgrown, and its changes undone",
  async (count) => {
    const { reopen } = await afterLost(["alice", "mallory", "carol"], remove("mallory"));
    const [mallory, carol] = [await reopen("mallory"), await reopen("carol")];
    await lengthen(mallory, count);
    await mallory.setRole("acme/team/carol", "moderator");
    await mallory.invite();
    await carol.sync();
    const alice = await reopen("alice");
    await converge([alice, carol]);
    expect(carol.members().map(({ role }) => role)).toEqual(["moderator", "member"]);
    await expect.poll(() => hurry([alice]).then(() => mallory.ended)).toBe("removed");
    await expectHealthy([alice, carol], [mallory]);
  },
);

test("a demoted moderator's longer chain is outgrown", async () => {
  const { reopen } = await afterLost(["alice", "bob", "carol"], demote("bob"));
  const [bob, carol] = [await reopen("bob"), await reopen("carol")];
  await lengthen(bob, 2);
  const alice = await reopen("alice");
  await converge([alice, bob, carol]);
  expect(bob.members().map(({ role }) => role)).toEqual(["moderator", "member", "member"]);
  await expectHealthy([alice, bob, carol]);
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

test.each([
  ["by eight idle links to outgrow a rival", 8, 8],
  ["by none for a rival that eight would not outgrow", 10, 0],
])("a chain grows %s", async (_, count, added) => {
  const { relay, dirs, reopen } = await afterLost(["alice", "bob", "carol"], demote("bob"));
  const bob = await reopen("bob");
  await lengthen(bob, count);
  const moderator = await agent("alice", relay.url, { dataDir: dirs.alice });
  const alice = moderator.channel(CHANNEL);
  const before = links(alice);
  await expect.poll(() => hurry([alice, bob]).then(() => messagesOf(moderator))).toMatch(/does not follow/);
  if (added > 0) await converge([alice, bob]);
  for (let round = 0; round < 20; round++) await hurry([alice, bob]);
  expect(links(alice) - before).toBe(added);
});

test("moderators who remove each other leave a split that a new token ends", async () => {
  const { relay, dirs, reopen } = await afterLost(["alice", "mallory", "carol"], remove("mallory"));
  const mallory = await reopen("mallory");
  const carol = await agent("carol", relay.url, { dataDir: dirs.carol });
  const astray = watched(carol.channel(CHANNEL));
  await remove("alice")(mallory);
  await lengthen(mallory, 2);
  const alice = await reopen("alice");
  for (let round = 0; round < 20; round++) await hurry([alice, astray]);
  expect(alice.gaps[0]).toBe("rewound");
  expect([names(alice), names(astray)]).toEqual([
    ["alice", "carol"],
    ["mallory", "carol"],
  ]);

  await astray.leave();
  const alone = () => names(alice).length === 1 && insider(alice).state.following;
  await expect.poll(() => hurry([alice]).then(alone)).toBe(true);
  await expectHealthy([alice, await carol.join(await alice.invite())]);
  expect(await drain(mallory)).toEqual([]);
});
