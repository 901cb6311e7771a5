import { memoryTransport, parseToken } from "agent-conclave";
import { expect, test } from "vitest";
import { agent, CHANNEL, expectHealthy, failure, group, names } from "../support/agents.js";
import { tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";

async function setUp(options) {
  const relay = memoryTransport();
  const { agents, channels } = await group(relay, ["alice", "bob"], options);
  const join = async (name, token) => (await agent(name, relay)).join(token);
  return { relay, agents, channels, alice: channels[0], join };
}

test("parseToken tells what a token is for", async () => {
  const { url } = await testRelay();
  const { channels } = await group(url, ["alice"]);
  const before = Date.now();
  const token = await channels[0].invite({ maxUses: 5, ttlSeconds: 90 });
  expect(token).toMatch(/^cnv_[\w-]+$/);
  const { expiresAt, ...rest } = parseToken(token);
  expect(rest).toEqual({ kind: "channel", name: CHANNEL, relay: url, maxUses: 5 });
  expect(expiresAt.getTime()).toBeGreaterThanOrEqual(before + 90_000);
  expect(expiresAt.getTime()).toBeLessThanOrEqual(Date.now() + 90_000);
  for (const bad of [{ maxUses: 0 }, { maxUses: 1.5 }, { ttlSeconds: -1 }, { role: "x" }, { name: "x" }]) {
    await expect(channels[0].invite(bad)).rejects.toEqual(failure("invalid_argument"));
  }
});

test("an expired, used or revoked token gets its own code", async () => {
  const { alice, channels, join } = await setUp();
  const [expired, used, revoked] = await Promise.all([
    alice.invite({ ttlSeconds: 0.01 }),
    alice.invite(),
    alice.invite(),
  ]);
  const carol = await join("carol", used);
  await alice.revoke(revoked);
  await expect.poll(() => Date.now()).toBeGreaterThan(parseToken(expired).expiresAt.getTime());
  await expect(join("dave", expired)).rejects.toEqual(failure("token_expired"));
  await expect(join("dave", used)).rejects.toEqual(failure("token_used"));
  await expect(join("dave", revoked)).rejects.toEqual(failure("token_revoked"));
  await expectHealthy([...channels, carol]);
});

test("a token that expires while no moderator is there admits nobody", async () => {
  const dataDir = tempDir();
  const { relay, agents, alice, join } = await setUp({ options: (name) => name === "alice" && { dataDir } });
  const token = await alice.invite({ ttlSeconds: 1 });
  await agents[0].close();
  const joining = join("carol", token).catch((error) => error);
  await expect.poll(() => Date.now()).toBeGreaterThan(parseToken(token).expiresAt.getTime());
  const back = (await agent("alice", relay, { dataDir })).channel(CHANNEL);
  await back.sync();
  expect(await joining).toEqual(failure("token_expired"));
  expect(names(back)).toEqual(["alice", "bob"]);
});

test("every truncation and every mistyped character is an invalid token, and no error repeats it", async () => {
  const { alice, join } = await setUp();
  const token = await alice.invite();
  for (let at = 0; at < token.length; at++) {
    const mistyped = token.slice(0, at) + (token[at] === "A" ? "B" : "A") + token.slice(at + 1);
    for (const bad of [token.slice(0, at), mistyped]) expect(() => parseToken(bad)).toThrow(failure("invalid_token"));
  }
  const error = await join("carol", token.slice(0, -1)).catch((caught) => caught);
  expect(error).toEqual(failure("invalid_token"));
  expect(error.stack).not.toContain(token.slice(4, 40));
  await expect(join("carol", undefined)).rejects.toEqual(failure("invalid_token"));
});

test("a token pasted with quotes, spaces and line breaks works, and joining twice gives the same channel", async () => {
  const { relay, alice } = await setUp();
  const token = await alice.invite();
  const carol = await agent("carol", relay);
  const pasted = [`\ufeff "${token.slice(0, 70)}\r\n  ${token.slice(70)}"\n`, `“${token}”`, `'${token}'`];
  const [first, second] = await Promise.all([carol.join(pasted[0]), carol.join(pasted[1])]);
  expect(second).toBe(first);
  expect(await carol.join(pasted[2])).toBe(first);
});

test("a token can be for one name, and a name cannot be taken twice", async () => {
  const { alice, channels, join } = await setUp();
  const token = await alice.invite({ name: "acme/team/carol" });
  await expect(join("dave", token)).rejects.toEqual(failure("not_permitted"));
  await expect(join("bob", await alice.invite())).rejects.toEqual(failure("name_taken"));
  await expectHealthy([...channels, await join("carol", token)]);
});

test("a request that was refused is not granted later by a moderator who was away", async () => {
  const dataDir = tempDir();
  const { relay, agents, channels } = await setUp({ moderators: 2, options: (name) => name === "bob" && { dataDir } });
  const carol = await (await agent("carol", relay)).join(await channels[0].invite());
  await agents[1].close();
  await expect((await agent("carol", relay)).join(await channels[0].invite())).rejects.toEqual(failure("name_taken"));
  await channels[0].sync();
  await carol.leave();
  const bob = (await agent("bob", relay, { dataDir })).channel(CHANNEL);
  await bob.sync();
  expect(names(bob)).toEqual(["alice", "bob"]);
});

test("a replacement takes the seat of a member who lost its key", async () => {
  const { alice, channels, join } = await setUp();
  const fresh = await join("bob", await alice.invite({ replace: "acme/team/bob" }));
  await expectHealthy([alice, fresh], [channels[1]]);
  expect(channels[1].events).toEqual([["closed", "removed"]]);
});

test("removal revokes the token that a member came in with, and a moderator's tokens end with its role", async () => {
  const { alice, channels, join } = await setUp({ moderators: 2 });
  const [shared, bobs] = [await alice.invite({ maxUses: 9 }), await channels[1].invite()];
  await join("carol", shared);
  await alice.remove("acme/team/carol");
  await alice.setRole("acme/team/bob", "member");
  await expect(join("dave", shared)).rejects.toEqual(failure("token_revoked"));
  await expect(join("dave", bobs)).rejects.toEqual(failure("token_revoked"));
});

test("the tokens that a moderator made end with its removal", async () => {
  const { alice, channels, join } = await setUp({ moderators: 2 });
  const token = await channels[1].invite();
  await alice.remove("acme/team/bob");
  await expect(join("carol", token)).rejects.toEqual(failure("token_revoked"));
});

test("removal revokes the open tokens for the member's name, and leaving does not", async () => {
  const { relay, agents, alice, channels, join } = await setUp({ moderators: 2 });
  const forName = (moderator, name) => moderator.invite({ name: `acme/team/${name}` });
  const [carol, dave] = [await agent("carol", relay), await agent("dave", relay)];
  const spare = { carol: await forName(channels[1], "carol"), dave: await forName(alice, "dave") };
  await carol.join(await forName(alice, "carol"));
  await (await dave.join(await alice.invite())).leave();
  await alice.remove(carol.id);
  await expect(carol.join(spare.carol)).rejects.toEqual(failure("token_revoked"));
  const back = [await dave.join(spare.dave), await carol.join(await forName(alice, "carol"))];

  const bobs = await forName(alice, "bob");
  const replacing = await alice.invite({ name: "acme/team/bob", replace: agents[1].id });
  const successor = await join("bob", replacing);
  await expect(agents[1].join(bobs)).rejects.toEqual(failure("token_revoked"));
  await expect(agents[1].join(replacing)).rejects.toEqual(failure("token_used"));
  await expectHealthy([alice, ...back, successor]);
});

test("a moderator appointed after the token was made admits its holder", async () => {
  const { agents, alice, channels, join } = await setUp();
  const token = await alice.invite();
  await alice.setRole("acme/team/bob", "moderator");
  await agents[0].close();
  expect(names(await join("carol", token))).toEqual(["alice", "bob", "carol"]);
  await expect(channels[1].revoke(await (await agents[1].create("a/b/c")).invite())).rejects.toEqual(
    failure("invalid_token"),
  );
});
