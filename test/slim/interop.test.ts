import { generateKeyPairSync } from "node:crypto";
import { describe, expect, test } from "vitest";
import { accept, first, heard, named, names, ROOM, SECRET, startNetwork, watch } from "./network.js";

const pem = generateKeyPairSync("ec", {
  namedCurve: "P-256",
  publicKeyEncoding: { type: "spki", format: "pem" },
  privateKeyEncoding: { type: "pkcs8", format: "pem" },
});
const claims = { issuer: "acme", audience: "agents" };

describe.each([
  ["a shared secret", SECRET],
  ["an HS256 JWT", { jwt: { algorithm: "HS256", key: SECRET.sharedSecret, ...claims } }],
  ["an ES256 JWT", { jwt: { algorithm: "ES256", key: pem.privateKey, trust: [pem.publicKey], ...claims } }],
])("with %s", (_, identity) => {
  test("an official moderator invites us and an official participant, all talk, and we are removed", async () => {
    const network = await startNetwork();
    const moderator = await network.official("moderator", { identity });
    const other = await network.official("other", { identity });
    const agent = await network.ours("us", { identity });
    await moderator.create();
    const inviting = moderator.invite(agent.name);
    const invitation = await first(agent.invitations());
    expect(invitation).toMatchObject({
      channel: ROOM,
      from: { name: moderator.name, role: "moderator", verified: true },
    });
    const group = await invitation.accept();
    const us = watch(group);
    await inviting;
    await moderator.invite(other.name);
    expect(names(group)).toEqual([moderator.name, other.name, agent.name]);
    expect(agent.channel(ROOM)).toBe(group);

    await moderator.send("from the moderator");
    await other.send("from the other");
    await group.send("from us");
    await heard(us, ["from the moderator", "from the other"]);
    await heard(moderator, ["from the other", "from us"]);
    await heard(other, ["from the moderator", "from us"]);
    expect(us.messages).toMatchObject([
      { from: { name: moderator.name, role: "moderator", verified: true }, protocol: "slim", contentType: undefined },
      { from: { name: other.name, role: "member", verified: true } },
    ]);
    expect(other.messages[1]).toEqual({ from: agent.name, text: "from us", payloadType: "msg", metadata: {} });

    await moderator.remove(agent.name);
    await expect.poll(() => us.closed).toBe("removed");
    await moderator.send("without us");
    await heard(other, ["from the moderator", "from us", "without us"]);
    await expect(group.send("too late")).rejects.toMatchObject({ code: "closed" });
    expect(us).toMatchObject({
      texts: ["from the moderator", "from the other"],
      events: [`joined ${other.name}`],
      gaps: [],
    });
    expect(agent.channels()).toEqual([]);
    expect(agent.warnings).toEqual([]);
  });

  test("we moderate two official participants through add, remove and close", async () => {
    const network = await startNetwork();
    const [a, b] = [await network.official("a", { identity }), await network.official("b", { identity })];
    const agent = await network.ours("us", { identity });
    const group = await agent.create(ROOM);
    const us = watch(group);
    await group.add([a.name, b.name]);
    await group.send("welcome");
    await heard(a, ["welcome"]);
    await heard(b, ["welcome"]);
    await a.send("from a");
    await b.send("from b");
    await heard(us, ["from a", "from b"]);
    expect(await a.members()).toEqual(expect.arrayContaining([b.name, agent.name]));

    await group.remove(a.name);
    await expect.poll(() => a.ended).toBe(true);
    await group.send("without a");
    await heard(b, ["welcome", "from a", "without a"]);
    await b.send("still here");
    await heard(us, ["from a", "from b", "still here"]);
    expect(a.texts).toEqual(["welcome", "from b"]);
    expect(names(group)).toEqual([b.name, agent.name]);

    await group.delete();
    await expect.poll(() => b.ended).toBe(true);
    expect(us.closed).toBe("deleted");
    expect(agent.warnings).toEqual([]);
  });

  test("point-to-point sessions work in both directions", async () => {
    const network = await startNetwork();
    const peer = await network.official("peer", { identity });
    const agent = await network.ours("us", { identity });
    const dialled = await agent.dial(peer.name);
    expect(dialled.peer).toMatchObject({ name: peer.name, verified: true });
    await dialled.send("ping");
    await heard(peer, ["ping"]);
    await peer.send("pong");
    expect((await first(dialled.messages())).text()).toBe("pong");
    await dialled.close();
    await expect.poll(() => peer.ended).toBe(true);

    const listener = await agent.listen();
    await peer.dial(agent.name);
    const taken = await first(listener);
    const us = watch(taken);
    await peer.send("ping again");
    await taken.send("pong again");
    await heard(us, ["ping again"]);
    await heard(peer, ["ping", "pong again"]);
    await peer.end();
    await expect.poll(() => us.closed).toBe("peer_closed");
    expect(agent.warnings).toEqual([]);
  });
});

test("the side that was dialled can close too", async () => {
  const network = await startNetwork();
  const [peer, agent] = [await network.official("peer"), await network.ours("us")];
  const listener = await agent.listen();
  await peer.dial(agent.name);
  await (await first(listener)).close();
  await expect.poll(() => peer.ended).toBe(true);

  const session = await agent.dial(peer.name);
  const us = watch(session);
  await session.send("hello");
  await heard(peer, ["hello"]);
  await peer.end();
  await expect.poll(() => us.closed).toBe("peer_closed");
});

test("participants leave, are invited again, and learn that the group was closed", async () => {
  const network = await startNetwork();
  const [moderator, other] = [await network.official("moderator"), await network.official("other")];
  const agent = await network.ours("us");
  await moderator.create();
  await moderator.invite(other.name);
  const [, before] = await Promise.all([moderator.invite(agent.name), accept(agent)]);
  const earlier = await before.send("first seat");
  await before.leave();
  await expect.poll(() => moderator.members()).not.toContain(agent.name);
  await expect.poll(() => other.members()).not.toContain(agent.name);

  const [, group] = await Promise.all([moderator.invite(agent.name), accept(agent)]);
  const us = watch(group);
  expect((await group.send("second seat")).id).not.toBe(earlier.id);
  await heard(other, ["first seat", "second seat"]);
  await other.end();
  await expect.poll(() => us.events).toEqual([`left ${other.name}`]);
  await moderator.end();
  await expect.poll(() => us.closed).toBe("deleted");
});

test("an official participant leaves our group, and another rejoins after missing a commit", async () => {
  const network = await startNetwork();
  const [a, b] = [await network.official("a"), await network.official("b")];
  const group = await (await network.ours("us")).create(ROOM);
  const us = watch(group);
  await group.add(a.name);
  await group.add(b.name);
  await group.send("hello");
  await heard(b, ["hello"]);
  await b.pause();
  await a.end();
  await expect.poll(() => us.events).toContain(`left ${a.name}`);
  await b.rejoin();
  expect(us.events).toContain(`healed ${b.name}`);
  await group.send("welcome back");
  await heard(b, ["hello", "welcome back"]);
  await group.add(a.name);
  await b.send("thanks");
  await heard(a, ["hello", "thanks"]);
  await heard(us, ["thanks"]);
});

test("content types, headers, directed answers and the largest payload cross over", async () => {
  const network = await startNetwork();
  const peer = await network.official("peer");
  const group = await (await network.ours("us")).create(ROOM);
  const us = watch(group);
  await group.add(peer.name);
  await group.send({ protocol: "slim", contentType: "application/json", headers: { topic: "café" }, payload: "{}" });
  await heard(peer, ["{}"]);
  expect(peer.messages[0]).toMatchObject({ payloadType: "application/json", metadata: { topic: "café" } });
  await peer.answer("only for you");
  await peer.send("", "text/plain", { topic: "empty" });
  await heard(us, ["only for you", ""]);
  expect(us.messages.map(({ contentType, headers }) => ({ contentType, headers }))).toEqual([
    { contentType: undefined, headers: {} },
    { contentType: "text/plain", headers: { topic: "empty" } },
  ]);

  await group.send("x".repeat(4_000_000));
  await expect.poll(() => peer.texts[1]?.length).toBe(4_000_000);
  await expect(group.send("x".repeat(4_000_001))).rejects.toMatchObject({ code: "too_large" });
});

test("names of any length hash as the official clients hash them", async () => {
  const network = await startNetwork();
  const peer = await network.official("peer");
  for (const app of ["x".repeat(30), "x".repeat(31), "é".repeat(38), "abcdefg".repeat(18)]) {
    const agent = await network.ours(app);
    const listener = await agent.listen();
    await peer.dial(named(app));
    expect((await first(listener)).peer.name).toBe(peer.name);
  }
});

test("members whose tokens name nobody are heard under their roster names, unverified", async () => {
  const network = await startNetwork();
  const official = (app) => network.official(app, { identity: { ...SECRET, subject: `id-${app}` } });
  const [moderator, a, b] = [await official("moderator"), await official("a"), await official("b")];
  const agent = await network.ours("us");
  await moderator.create();
  for (const { name } of [a, b]) await moderator.invite(name);
  const [, group] = await Promise.all([moderator.invite(agent.name), accept(agent)]);
  const us = watch(group);
  for (const each of [moderator, a, b]) await each.send(each.name);
  await heard(us, [moderator.name, a.name, b.name]);
  expect(us.messages.map(({ from }) => [from.name, from.verified])).toEqual(us.texts.map((name) => [name, false]));
  expect(names(group)).toEqual([a.name, b.name, moderator.name, agent.name]);
});

test("a session without MLS is refused unless insecureAllowPlaintext is set", async () => {
  const network = await startNetwork();
  const [refused, moderator, other] = [
    await network.official("refused"),
    await network.official("moderator"),
    await network.official("other"),
  ];
  const strict = await network.ours("strict");
  await refused.create({ mls: false });
  refused.invite(strict.name).catch(() => {});
  await expect
    .poll(() => strict.warnings)
    .toMatchObject([{ code: "not_permitted", message: expect.stringContaining("no MLS") }]);
  await expect(first(strict.invitations({ signal: AbortSignal.timeout(1) }))).rejects.toMatchObject({
    code: "aborted",
  });

  const lax = await network.ours("lax", { insecureAllowPlaintext: true });
  await moderator.create({ mls: false });
  const [, group] = await Promise.all([moderator.invite(lax.name), accept(lax)]);
  const us = watch(group);
  await moderator.invite(other.name);
  await group.send("in clear");
  await heard(other, ["in clear"]);
  await other.send("likewise");
  await heard(us, ["likewise"]);
  expect(us.messages[0].from).toMatchObject({ name: other.name, verified: false });
  await moderator.remove(other.name);
  expect(us.events).toEqual([`joined ${other.name}`, `left ${other.name}`]);
});

test("a session without acknowledgements carries messages both ways", async () => {
  const network = await startNetwork();
  const [peer, agent] = [await network.official("peer"), await network.ours("us")];
  const listener = await agent.listen();
  await peer.dial(agent.name, { reliable: false });
  const session = await first(listener);
  const us = watch(session);
  await Promise.all([peer.send("ping"), session.send("pong")]);
  await heard(us, ["ping"]);
  await heard(peer, ["pong"]);
});
