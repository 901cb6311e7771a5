// docs/protocol.md is complete if a client that was made from it can take each part in a conversation.
import { verify as verifyWithPem } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { sharedSecret } from "agent-conclave/identity";
import { describe, expect, test } from "vitest";
import { agent, CHANNEL, names, take, texts, watched } from "../support/agents.js";
import { testRelay } from "../support/relays.js";
import { cardOf, dial } from "./client/dialing.mjs";
import { admit, found, invite } from "./client/founding.mjs";
import { enter, knock, requestIn } from "./client/joining.mjs";
import { H, hex, readToken, sharedSecretProof, verify } from "./client/primitives.mjs";
import { fixtures, linkTo, SETS } from "./support.js";

const SECRET = "a secret of at least thirty-two bytes";
const heard = ({ messages }) => messages.map(({ from, protocol, payload }) => `${from}: ${protocol || payload}`);
const rosterOf = ({ roster }) =>
  roster.seats.map(({ key, name }) => ({
    name,
    id: hex(H(key)),
    role: roster.isModerator(key) ? "moderator" : "member",
  }));

test("the second client uses nothing of the library", () => {
  const folder = new URL("client/", import.meta.url);
  const sources = readdirSync(folder).map((name) => readFileSync(new URL(name, folder), "utf8"));
  const imports = sources.flatMap((source) => [...source.matchAll(/ from "(.*)";/g)].map((match) => match[1]));
  const packages = new Set(
    imports.filter((path) => !/^(node:|\.\/\w+\.mjs$)/.test(path)).map((path) => path.replace(/\/\w+\.js$/, "")),
  );
  expect([...packages].sort()).toEqual(["@grpc/grpc-js", "@grpc/proto-loader", "ts-mls"]);
});

describe.each(SETS)("in the log of %s", (set) => {
  test("it follows every commit, notice and message from its Welcome on", async () => {
    const old = fixtures(set);
    const member = await enter(await old.replay((await testRelay()).url), old.tokens.open, old.reader);
    await member.sync();
    expect(heard(member)).toEqual([
      "acme/team/alice: for the history",
      "acme/team/alice: shelved",
      "acme/team/carol: from carol",
      "acme/team/dave: from dave",
      "acme/team/alice: sent once",
      "acme/team/bob: x-orders",
    ]);
    expect(member.counted).toContain("notice");
    expect([member.epoch, rosterOf(member)]).toEqual([old.channel.epoch, old.channel.members]);
  });

  test("it finds the requests that the token made, and a name's card with its proof", async () => {
    const old = fixtures(set);
    const token = readToken(old.tokens.open);
    const door = old.log.filter(({ topic }) => topic === hex(token.door));
    const askers = new Set(door.flatMap(({ data }) => requestIn(data, token) ?? []).map(({ key }) => hex(H(key))));
    const seated = old.channel.members.filter(({ id }) => askers.has(id)).map(({ name }) => name);
    expect([askers.size, seated]).toEqual([3, ["acme/team/reader", "acme/team/carol"]]);

    const { holder, key } = await cardOf(await old.replay((await testRelay()).url), "acme/team/erin");
    expect(holder.proof).toEqual(sharedSecretProof(old.secret, "acme/team/erin", key));
  });

  test("it checks an authority's certificate, its binding, and a JWT's", () => {
    const { name, publicKey, authority, byAuthority, byJwt, jwtKey } = fixtures(set).proofs;
    const objectOf = (proof, kind) => {
      const bytes = Buffer.from(proof, "base64");
      expect([bytes[0], bytes[1]]).toEqual([1, kind]);
      return JSON.parse(bytes.subarray(2));
    };
    const claimsOf = (certificate) => {
      const bytes = Buffer.from(certificate, "base64");
      const claims = JSON.parse(bytes.subarray(65));
      const issuer = Buffer.from(claims.issuerKey, "base64url");
      expect(verify(issuer, "certificate", bytes.subarray(65), bytes.subarray(1, 65))).toBe(true);
      return claims;
    };
    const { credential, expiresAt, signature } = objectOf(byAuthority, 4);
    const root = claimsOf(authority.split("-----")[2]);
    expect(claimsOf(credential)).toMatchObject({ type: "holder", names: [name], issuerKey: root.publicKey });
    const statement = `Conclave 1 binding\0${JSON.stringify(["authority", credential, name, publicKey, expiresAt])}`;
    // The fixtures' holder signed the JWT with the same key.
    expect(verifyWithPem("sha256", Buffer.from(statement), jwtKey, Buffer.from(signature, "base64url"))).toBe(true);

    const [x, y] = [publicKey.slice(2, 66), publicKey.slice(66)].map((half) =>
      Buffer.from(half, "hex").toString("base64url"),
    );
    const jkt = H(JSON.stringify({ crv: "P-256", kty: "EC", x, y })).toString("base64url");
    const claims = JSON.parse(Buffer.from(objectOf(byJwt, 2).token.split(".")[1], "base64url"));
    expect(claims).toMatchObject({ cnf: { jkt }, conclave_name: name, groups: ["ops"] });
  });
});

test("it joins a live channel with a token, talks, replaces its keys and leaves", async () => {
  const { url } = await testRelay();
  const [alice, bob] = await Promise.all(
    ["alice", "bob"].map((name) => agent(name, url, { identity: sharedSecret(SECRET) })),
  );
  const channel = watched(await alice.create(CHANNEL));
  const [link, token] = [linkTo(url), await channel.invite()];
  const member = await enter(link, token, await knock(link, token, "acme/team/second", SECRET));
  await expect(enter(link, token, await knock(link, token, "acme/team/late", SECRET))).rejects.toThrow("token_used");

  const large = Buffer.alloc(600_000, "in two parts");
  const { id } = await channel.send("hello");
  await channel.send(large);
  await member.sync();
  expect(member.messages[0]).toMatchObject({ id, from: alice.name, payload: Buffer.from("hello") });
  expect(member.messages[1].payload.equals(large)).toBe(true);

  const envelope = { id: "mine", protocol: "x-test", contentType: "text/plain", payload: "two" };
  expect(await member.send({ payload: "one" }, { ...envelope, headers: [{ name: "a", value: "b" }] })).toBe(true);
  const [one, two] = await take(channel, 2);
  expect([one.text(), one.protocol, one.from]).toMatchObject([
    "one",
    "raw",
    { name: "acme/team/second", verified: true },
  ]);
  expect({ ...two, payload: two.text() }).toMatchObject({ ...envelope, headers: { a: "b" } });

  const ofBob = watched(await bob.join(await channel.invite({ role: "moderator" })));
  await channel.invite({ name: alice.name });
  await ofBob.invite({ name: alice.name });
  await member.sync();
  expect(await member.commit()).toBe(true);
  await ofBob.remove(alice.name);
  await ofBob.invite();
  await member.sync();
  expect(await member.send({ payload: "three" })).toBe(true);
  expect(await texts(ofBob, 1)).toEqual(["three"]);
  expect(ofBob.members()).toMatchObject(rosterOf(member));

  await member.leave();
  await ofBob.sync();
  expect(names(ofBob)).toEqual(["bob"]);
  expect([channel.gaps, ofBob.gaps, alice.warnings, bob.warnings]).toEqual([[], [], [], []]);
});

test("it founds a channel, makes a token and admits an agent", async () => {
  const { url } = await testRelay();
  const member = await found(linkTo(url), "acme/team/second", CHANNEL);
  const [alice, token] = [await agent("alice", url), await invite(member, url)];
  const [channel] = await Promise.all([alice.join(token), admit(member, token)]);
  await member.send({ payload: "hello" });
  expect(await texts(channel, 1)).toEqual(["hello"]);
  await channel.rotate();
  await channel.send("answer");
  await member.sync();
  expect(heard(member)).toEqual(["acme/team/alice: answer"]);
  expect(channel.members()).toMatchObject(rosterOf(member));
  expect(alice.warnings).toEqual([]);
});

test("it dials a service with a token, talks and ends the session", async () => {
  const { url } = await testRelay();
  const alice = await agent("alice", url);
  const listener = await alice.listen({ service: "echo" });
  const { member, signal } = await dial(linkTo(url), await listener.invite(), "acme/team/second");
  const session = watched((await listener[Symbol.asyncIterator]().next()).value);
  expect(session.peer.name).toBe("acme/team/second");
  await member.send({ payload: "hello" });
  await session.send(`${await texts(session, 1)} again`);
  await member.sync();
  expect(heard(member)).toEqual(["session/side/service: hello again"]);
  await signal({ end: "closed", epoch: member.epoch, records: member.confirmed });
  await expect.poll(() => session.events).toEqual([["closed", "peer_closed"]]);
  expect([session.gaps, alice.warnings]).toEqual([[], []]);
});
