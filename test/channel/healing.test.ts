import { cpSync } from "node:fs";
import { memoryTransport } from "agent-conclave";
import { expect, test } from "vitest";
import { engineOf } from "../../src/channel/channel.js";
import { readOffer } from "../../src/channel/credential.js";
import { Kind } from "../../src/channel/records.js";
import { deferred } from "../../src/core/async.js";
import { connect } from "../../src/transport/connect.js";
import { toTransport } from "../../src/transport/log.js";
import { agent, CHANNEL, drain, expectHealthy, group, texts, watched } from "../support/agents.js";
import { spoilNextCommit } from "../support/bad-commit.js";
import { crookedRelay, insider } from "../support/insider.js";
import { tempDir } from "../support/processes.js";
import { skipAhead } from "./clock.js";
import { durableGroup, RETENTION, replaceDir } from "./durable.js";

test.each([
  ["a member", "carol"],
  ["the only moderator", "alice"],
])("%s who stays away past retention gets a gap, and is back without a token", async (_, absent) => {
  const members = ["alice", "bob", "carol"];
  const { agents, channels, reopen, expired } = await durableGroup(members, RETENTION);
  const present = channels.filter((_, index) => members[index] !== absent);
  await agents[members.indexOf(absent)].close();
  await present[0].send("missed");
  await present[1].rotate();
  await expired();

  const back = await reopen(absent);
  await back.send("I am back");
  expect(back.gaps).toEqual(["expired"]);
  await expectHealthy([...present, back]);
  expect(present[0].events).toContainEqual(["healed", `acme/team/${absent}`]);
  expect(back.members()[0].role).toBe("moderator");
});

test("when everyone stays away past retention, those who missed something get a gap", async () => {
  const { agents, channels, reopen, expired } = await durableGroup(["alice", "bob", "carol"], RETENTION);
  await agents[2].close();
  await channels[0].rotate();
  await channels[1].sync();
  await agents[1].close();
  await channels[0].send("only alice knows of this");
  await agents[0].close();
  await expired();

  const [carol, bob, alice] = [await reopen("carol"), await reopen("bob"), await reopen("alice")];
  await expect.poll(() => [bob.gaps[0], carol.gaps[0]]).toEqual(["expired", "expired"]);
  await expectHealthy([alice, bob, carol]);
  expect(alice.gaps).toEqual([]);
});

test("a quiet channel whose records merely expired needs no healing", async () => {
  const { agents, channels, reopen, expired } = await durableGroup(["alice", "bob"], RETENTION);
  const { epoch } = channels[0];
  await agents[1].close();
  await expired();
  const bob = await reopen("bob");
  await expectHealthy([channels[0], bob]);
  expect([bob.gaps, channels[0].gaps, bob.events, bob.epoch]).toEqual([[], [], [], epoch]);
});

test("a member whose removal expired unseen is refused and told so", async () => {
  const { agents, channels, reopen, expired } = await durableGroup(["alice", "bob", "carol"], RETENTION);
  await agents[2].close();
  await channels[0].remove(agents[2].id);
  await expired();
  const carol = await reopen("carol");
  await expect.poll(() => carol.events).toEqual([["closed", "removed"]]);
  await expectHealthy(channels.slice(0, 2), [carol]);
});

test("a gap that nobody listened for is reported to the first listener, after a restart too", async () => {
  const { agents, channels, relay, dirs, reopen, expired } = await durableGroup(["alice", "bob"], RETENTION);
  await agents[1].close();
  await channels[0].send("missed");
  await expired();
  const unheeding = await agent("bob", relay.url, { dataDir: dirs.bob });
  await expect.poll(() => unheeding.warnings.map(({ message }) => message).join()).toMatch(/may have been missed/);
  await unheeding.close();
  const bob = await reopen("bob");
  await expect.poll(() => bob.gaps).toEqual(["expired"]);
});

test.each([
  ["messages", async () => {}],
  ["messages and a key update", (channel) => channel.rotate()],
])("an agent restored from before its own %s heals, and is read", async (_, more) => {
  const { agents, channels, dirs, relay, reopen } = await durableGroup(["alice", "bob"]);
  const backup = tempDir();
  await agents[0].close();
  cpSync(dirs.alice, backup, { recursive: true });
  const running = await agent("alice", relay.url, { dataDir: dirs.alice });
  for (let n = 0; n < 50; n++) await running.channel(CHANNEL).send(`${n}`);
  await more(running.channel(CHANNEL));
  await running.close();
  replaceDir(dirs.alice, backup);

  const restored = await reopen("alice");
  await restored.send("after the restore");
  expect((await drain(channels[1])).slice(49)).toEqual(["49", "after the restore"]);
  expect(restored.gaps).toEqual(["restored"]);
  expect(restored.events).toEqual([["healed", "acme/team/alice"]]);
  await expectHealthy([restored, channels[1]]);
});

test.each(["put back", "wiped"])("after the relay's data is %s, all get a gap and the channel works", async (fate) => {
  const { agents, channels, relay, relayDir, restartRelay, reopen } = await durableGroup(["alice", "bob", "carol"]);
  const copy = tempDir();
  await agents[2].close();
  await relay.close();
  cpSync(relayDir, copy, { recursive: true });
  const second = await restartRelay();
  await channels[0].send("lost with the relay");
  await channels[1].rotate();
  await channels[0].sync();
  await second.close();
  replaceDir(relayDir, fate === "put back" && copy);
  const pending = channels[0].send("sent while it was down");
  await restartRelay();

  await pending;
  expect(await texts(channels[1], 2)).toEqual(["lost with the relay", "sent while it was down"]);
  const carol = await reopen("carol");
  await expect.poll(() => carol.gaps).not.toEqual([]);
  await expectHealthy([channels[0], channels[1], carol]);
  expect([channels[0].gaps[0], channels[1].gaps[0]]).toEqual(["rewound", "rewound"]);
});

test("sync does not take the short log of a rewound relay for one that it has read", async () => {
  const { channels, relay, relayDir, restartRelay } = await durableGroup(["alice"]);
  const reading = deferred();
  let [rewound, heads] = [false, 0];
  // Bob's reading tells him of the break only once he has asked for the new log's head twice.
  const slowReader = toTransport({
    async connect() {
      const connection = await connect(relay.url, { timeoutMs: 60_000 });
      const [read, head] = [connection.read.bind(connection), connection.head.bind(connection)];
      connection.head = (...args) => head(...args).finally(() => rewound && ++heads === 2 && reading.resolve());
      connection.read = async function* (...args) {
        for await (const event of read(...args)) yield rewound ? await reading.promise.then(() => event) : event;
      };
      return connection;
    },
  });
  const bob = await (await agent("bob", slowReader)).join(await channels[0].invite());
  for (let n = 0; n < 10; n++) await channels[0].send("lost with the relay");
  expect(await drain(bob)).toHaveLength(10);
  await relay.close();
  replaceDir(relayDir);
  rewound = true;
  await restartRelay();
  await channels[0].send("after the wipe");
  expect(await drain(bob)).toEqual(["after the wipe"]);
});

test("a member that cannot open a commit heals, and its sends are kept meanwhile", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "carol"]);
  const outcome = spoilNextCommit(agents[0].id);
  await channels[1].rotate();
  await channels[0].send("from the one who was stuck");
  expect(outcome.spoiled).toBe(true);
  expect(channels.map(({ gaps }) => gaps)).toEqual([["diverged"], [], []]);
  expect(await drain(channels[2])).toEqual(["from the one who was stuck"]);
  await expectHealthy(channels);
});

test("when nobody who is online can open a commit, one member restarts the group", async () => {
  const relay = memoryTransport();
  const dataDir = tempDir();
  const options = (name) => name === "mallory" && { dataDir };
  const { agents, channels } = await group(relay, ["alice", "bob", "mallory"], { options });
  spoilNextCommit(agents[0].id, agents[1].id);
  const mallory = insider(channels[2]);
  const { record } = await mallory.commit({});
  await agents[2].close();
  await insider(channels[0]).append(record);
  const { context, parts } = engineOf(channels[0]);
  await expect.poll(() => parts.pleas.servable().length).toBe(1);
  await context.idle();
  skipAhead(10);
  await channels[0].send("after the restart");
  await channels[1].send("indeed");
  expect([channels[0].gaps, channels[1].gaps]).toEqual([["diverged"], ["diverged"]]);
  await expectHealthy([channels[0], channels[1], (await agent("mallory", relay, { dataDir })).channel(CHANNEL)]);
});

/** Alice has given Bob a fresh seat, and holds back her answer until `answering` is resolved. */
async function awaitingWelcome(members) {
  const relay = crookedRelay();
  const [hooks, dataDir, answering] = [{}, tempDir(), deferred()];
  const options = (name) => ({ alice: { relay: relay.view(hooks) }, bob: { dataDir } })[name];
  const { agents, channels } = await group(relay.honest, members, { options });
  const { state } = insider(channels[1]);
  hooks.intercept = (_, [data]) => data[1] === Kind.control && answering.promise;
  // Bob offers a key package, and Alice is told that he needs it.
  const { context, parts } = engineOf(channels[1]);
  await context.run(() => parts.healer.suspect());
  context.kick();
  await expect.poll(() => state.keyring.length > 0 && !state.progress.mustPlead).toBe(true);
  await channels[0].sync();
  const offer = await readOffer(state.keyring[0].keyPackage, channels[0].id, context.host.keys.publicKey);
  await engineOf(channels[0]).parts.committer.submit((draft) => draft.place(offer), new AbortController().signal);
  await expect.poll(() => state.following).toBe(false);
  return { relay, dataDir, answering, agents, channels };
}

test("a notice that a member reads while its Welcome is on its way gives nobody a gap", async () => {
  const { answering, channels } = await awaitingWelcome(["alice", "bob", "carol"]);
  const [alice, bob, carol] = channels;
  await carol.leave();
  await expect.poll(() => bob.members()).toHaveLength(2);
  answering.resolve();
  await expectHealthy([alice, bob]);
  expect([alice.gaps, bob.gaps]).toEqual([[], []]);
});

test("a member that restarts while its Welcome is on its way asks for no other, and misses nothing", async () => {
  const { relay, dataDir, answering, agents, channels } = await awaitingWelcome(["alice", "bob"]);
  await agents[1].close();
  await channels[0].send("while he waited");

  const bob = watched((await agent("bob", relay.honest, { dataDir })).channel(CHANNEL));
  const back = engineOf(bob).context;
  await back.until(() => back.ready, back.signal);
  await back.idle();
  expect(back.state.keyring).toHaveLength(1);
  answering.resolve();
  expect([await drain(bob), bob.gaps]).toEqual([["while he waited"], []]);
});

/** Alice, Bob and Carol, where Carol reads through `hooks.tamper`. */
async function deceivedGroup() {
  const relay = crookedRelay();
  const hooks = {};
  const options = (name) => name === "carol" && { relay: relay.view(hooks) };
  return { hooks, ...(await group(relay.honest, ["alice", "bob", "carol"], { options })) };
}

function hideNext(hooks, kind) {
  hooks.tamper = (record) => {
    if (record.data[1] !== kind) return [record];
    hooks.tamper = undefined;
    return [];
  };
}

test.each([
  ["its sender's next message", (channels) => channels[0].send("next")],
  ["another member's message", (channels) => channels[1].sync().then(() => channels[1].send("next"))],
  ["a commit", (channels) => channels[0].rotate()],
  ["the answer to its own messages", (channels) => channels[2].send("one").then(() => channels[2].send("two"))],
])("a member from whom a message was hidden learns so from %s", async (_, contact) => {
  const { hooks, channels } = await deceivedGroup();
  hideNext(hooks, Kind.batch);
  await channels[0].send("hidden");
  await expect.poll(() => hooks.tamper).toBeUndefined();
  await contact(channels);
  await expect.poll(() => channels[2].gaps).toEqual(["diverged"]);
  await expectHealthy(channels);
  expect(channels.map(({ gaps }) => gaps)).toEqual([[], [], ["diverged"]]);
});

test("a member from whom a commit was hidden heals", async () => {
  const { hooks, channels } = await deceivedGroup();
  hideNext(hooks, Kind.commit);
  await channels[0].rotate();
  await channels[0].send("unreadable for carol");
  await expect.poll(() => channels[2].gaps).toEqual(["diverged"]);
  await expectHealthy(channels);
});

test("a member who is shown two messages swapped reports a gap, and then agrees", async () => {
  const { hooks, channels } = await deceivedGroup();
  let held: unknown;
  hooks.tamper = (record) => {
    if (!held) {
      held = record;
      return [];
    }
    hooks.tamper = undefined;
    return [
      { ...held, data: record.data },
      { ...record, data: held.data },
    ];
  };
  await channels[0].send("first");
  await channels[1].send("second");
  await channels[1].send("third");
  await expect.poll(() => channels[2].gaps).toEqual(["diverged"]);
  await expectHealthy(channels);
});
