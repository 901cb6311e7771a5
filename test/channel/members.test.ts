import { memoryTransport } from "agent-conclave";
import { describe, expect, test } from "vitest";
import { agent, CHANNEL, drain, expectHealthy, failure, group, names, watched } from "../support/agents.js";
import { tempDir } from "../support/processes.js";
import { backends } from "../support/relays.js";

const full = (name) => `acme/team/${name}`;

describe.each(backends)("on $name", ({ start }) => {
  test("members join, change role, are removed and leave, and everyone is told", async () => {
    const relay = await start();
    const { agents, channels } = await group(relay, ["alice", "bob", "carol"]);
    const [alice, bob, carol] = channels;
    await alice.send("before dave");
    const dave = watched(await (await agent("dave", relay)).join(await alice.invite()));
    expect(await drain(dave)).toEqual([]);
    await alice.setRole(full("bob"), "moderator");
    await bob.remove(agents[2].id);
    expect(names(bob)).toEqual(["alice", "bob", "dave"]);
    await bob.send("after carol");
    await dave.sync();
    await dave.leave();

    const read = [];
    for await (const message of carol.messages()) read.push(message.text());
    expect(read).toEqual(["before dave"]);
    await expectHealthy([alice, bob], [carol, dave]);
    const story = [
      ["joined", full("dave")],
      ["role", full("bob")],
      ["left", full("carol")],
      ["left", full("dave")],
    ];
    expect([alice.events, bob.events]).toEqual([story, story]);
    expect(carol.events).toEqual([...story.slice(0, 2), ["closed", "removed"]]);
    expect(dave.events.at(-1)).toEqual(["closed", "left"]);
    expect(agents[2].channels()).toEqual([]);
    expect(agents.flatMap(({ warnings }) => warnings)).toEqual([]);

    const again = await agents[2].join(await alice.invite());
    await expectHealthy([alice, bob, again]);
  });

  test("a join request waits for a moderator who is away, and outlives its timeout and a restart", async () => {
    const relay = await start();
    const [aliceDir, bobDir] = [tempDir(), tempDir()];
    const first = await agent("alice", relay, { dataDir: aliceDir });
    const token = await (await first.create(CHANNEL)).invite();
    await first.close();
    const hasty = await agent("bob", relay, { dataDir: bobDir });
    const patient = hasty.join(token).catch((error) => error);
    await expect(hasty.join(token, { timeoutMs: 300 })).rejects.toEqual(failure("timeout"));
    await hasty.close();
    expect(await patient).toEqual(failure("closed"));

    const bob = await agent("bob", relay, { dataDir: bobDir });
    const granted = new Promise((resolve) => bob.on("channel", resolve));
    const alice = await agent("alice", relay, { dataDir: aliceDir });
    expect(await bob.join(token)).toBe(await granted);
    await expectHealthy([alice.channel(CHANNEL), await granted]);
  });

  test("two moderators cannot both spend a token's last use", async () => {
    const relay = await start();
    const { channels } = await group(relay, ["alice", "bob"], { moderators: 2 });
    const token = await channels[0].invite({ maxUses: 3 });
    const joiners = await Promise.all(["c", "d", "e", "f", "g", "h"].map((name) => agent(name, relay)));
    const results = await Promise.allSettled(joiners.map((joiner) => joiner.join(token)));
    expect(results.flatMap(({ reason }) => reason?.code ?? [])).toEqual(["token_used", "token_used", "token_used"]);
    await expectHealthy([...channels, ...results.flatMap(({ value }) => value ?? [])]);
  });

  test("deleting ends the channel for everyone, after its last messages", async () => {
    const { agents, channels } = await group(await start(), ["alice", "bob"]);
    void channels[0].send("goodbye");
    await channels[0].delete();
    expect(await drain(channels[1])).toEqual(["goodbye"]);
    expect(channels.map(({ events }) => events)).toEqual([[["closed", "deleted"]], [["closed", "deleted"]]]);
    expect(agents.flatMap((each) => each.channels())).toEqual([]);
  });
});

test("a plain member may not invite, revoke, remove, change roles or delete", async () => {
  const { channels } = await group(memoryTransport(), ["alice", "bob", "carol"]);
  const [alice, bob] = channels;
  const token = await alice.invite();
  const calls = [bob.invite(), bob.revoke(token), bob.remove(full("carol")), bob.setRole(full("bob"), "moderator")];
  const results = await Promise.allSettled([...calls, bob.delete()]);
  expect(results.map(({ reason }) => reason?.code)).toEqual(Array(5).fill("not_permitted"));
  await expect(alice.remove(full("nobody"))).rejects.toEqual(failure("not_found"));
  await expect(alice.setRole(full("bob"), "king")).rejects.toEqual(failure("invalid_argument"));
  await expectHealthy(channels);
});

test("two moderators change the membership at the same instant, 100 times", async () => {
  const relay = memoryTransport();
  const { channels } = await group(relay, ["alice", "bob"], { moderators: 2 });
  const guests = [await agent("x", relay), await agent("y", relay)];
  for (let round = 0; round < 50; round++) {
    await Promise.all(channels.map(async (moderator, side) => guests[side].join(await moderator.invite())));
    await Promise.all(channels.map((moderator, side) => moderator.remove(guests[1 - side].id)));
  }
  await expectHealthy(channels);
});

test("when two moderators remove each other, one remains", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "carol"], { moderators: 2 });
  const results = await Promise.allSettled([channels[0].remove(agents[1].id), channels[1].remove(agents[0].id)]);
  const winner = results.findIndex(({ status }) => status === "fulfilled");
  expect(results[1 - winner].reason).toEqual(failure("closed"));
  await expectHealthy([channels[winner], channels[2]], [channels[1 - winner]]);
  expect(channels[2].members().map(({ role }) => role)).toEqual(["moderator", "member"]);
});

test("the last moderator can neither leave nor step down, even when two try at once", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "carol"], { moderators: 2 });
  const results = await Promise.allSettled([channels[0].leave(), channels[1].leave()]);
  const last = results.findIndex(({ status }) => status === "rejected");
  expect(results[last].reason).toEqual(failure("not_permitted"));
  await expect(channels[last].setRole(agents[last].id, "member")).rejects.toEqual(failure("not_permitted"));
  await channels[last].setRole(agents[2].id, "moderator");
  await channels[last].setRole(agents[last].id, "member");
  await expectHealthy([channels[last], channels[2]], [channels[1 - last]]);
});

test("a member that streams key updates is removed all the same", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "mallory"]);
  const streaming = (async () => {
    for (;;) await channels[2].rotate();
  })().catch((error) => error);
  await expect.poll(() => channels[0].epoch).toBeGreaterThan(8);
  await channels[0].remove(agents[2].id);
  expect(await streaming).toEqual(failure("closed"));
  await expectHealthy(channels.slice(0, 2), [channels[2]]);
});

test("members drop the keys of someone who left while no moderator is online", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "carol", "dave"]);
  const [, bob, carol, dave] = channels;
  await agents[0].close();
  await dave.leave();
  await bob.sync();
  const { epoch } = bob;
  await bob.send("after dave");
  expect(bob.epoch).toBe(epoch + 1);
  expect(await drain(carol)).toEqual(["after dave"]);
});

test("a member who was removed while away learns so, and can join again", async () => {
  const relay = memoryTransport();
  const dataDir = tempDir();
  const { agents, channels } = await group(relay, ["alice", "bob"], {
    options: (name) => name === "bob" && { dataDir },
  });
  await agents[1].close();
  await channels[0].remove(full("bob"));
  const token = await channels[0].invite();
  const back = await agent("bob", relay, { dataDir });
  const old = watched(back.channel(CHANNEL));
  const fresh = await back.join(token);
  expect(old.events).toEqual([["closed", "removed"]]);
  await expectHealthy([channels[0], fresh]);
});

test("keys rotate by age, each member in its own time", async () => {
  const { channels } = await group(memoryTransport(), ["alice", "bob"], {
    options: () => ({ rotateAfterSeconds: 0.2 }),
  });
  const { epoch, fingerprint } = channels[0];
  await expect.poll(() => channels[0].epoch).toBeGreaterThan(epoch + 3);
  expect(channels[0].fingerprint).not.toBe(fingerprint);
  await channels[0].send("still here");
  expect(await drain(channels[1])).toEqual(["still here"]);
});

test("many joiners at once are admitted in few commits", async () => {
  const relay = memoryTransport();
  const { channels } = await group(relay, ["alice"]);
  const token = await channels[0].invite({ maxUses: 30 });
  const joiners = await Promise.all(Array.from({ length: 30 }, (_, n) => agent(`m${n}`, relay)));
  const joined = await Promise.all(joiners.map((joiner) => joiner.join(token)));
  expect(channels[0].epoch).toBeLessThan(10);
  await expectHealthy([channels[0], ...joined]);
});
