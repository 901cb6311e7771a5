// What each release wrote must still open. scripts/write-fixtures.mjs tells the history that these tests rely on.
import { parseToken } from "agent-conclave";
import { authorityVerifier, jwtVerifier, sharedSecret } from "agent-conclave/identity";
import { describe, expect, test } from "vitest";
import { drain, expectHealthy, failure, names, take, texts } from "../support/agents.js";
import { hasNats, startNats } from "../support/nats.js";
import { testRelay } from "../support/relays.js";
import { H, hex } from "./client/primitives.mjs";
import { fixtures, SETS, YEAR_SECONDS } from "./support.js";

const AGES = [
  ["a minute", 60],
  ["ten years", 10 * YEAR_SECONDS],
];
const read = async (channel, count) =>
  (await take(channel, count)).map(
    (each) => `${each.from.name.split("/")[2]}: ${each.protocol === "raw" ? each.text() : each.protocol}`,
  );
const MISSED_BY_CAROL = ["dave: from dave", "alice: sent once", "bob: x-orders"];

describe.each(SETS)("the fixtures %s", (set) => {
  test.each(AGES)("after %s, the members have their messages and go on talking", async (_, age) => {
    const old = fixtures(set, age);
    const { url } = await old.relay();
    const bob = await old.member("bob", url);
    expect(await read(bob, 5)).toEqual([
      "alice: for the history",
      "alice: shelved",
      "carol: from carol",
      "dave: from dave",
      "alice: sent once",
    ]);
    // What was never sent goes first, and so is in the log before another member can end its epoch.
    await bob.send("back");

    const alice = await old.member("alice", url);
    const [fromDave, envelope, ...fromBob] = await take(alice, 4);
    expect([fromDave, ...fromBob].map((each) => each.text())).toEqual(["from dave", "unsent", "back"]);
    expect(envelope).toMatchObject({
      id: "envelope",
      from: { name: "acme/team/bob", id: old.channel.members.find(({ name }) => name.endsWith("bob")).id },
      protocol: "x-orders",
      contentType: "application/octet-stream",
      headers: { shop: "Zürich" },
    });
    expect([...envelope.payload]).toEqual([...Array(256).keys()]);
    expect(Math.abs(envelope.sentAt - old.writtenAtMs)).toBeLessThan(120_000);

    await alice.send("sent twice", { id: "order-1" });
    await alice.send("new");
    expect(await texts(bob, 1)).toEqual(["new"]);
    await bob.send("answer");
    expect(await texts(alice, 1)).toEqual(["answer"]);
    expect([alice.gaps, bob.gaps]).toEqual([[], []]);
  });

  test.each(AGES)("after %s, the tokens do what they did, and a waiting request is granted", async (_, age) => {
    const old = fixtures(set, age);
    const { tokens } = old;
    const { url } = await old.relay();
    expect(parseToken(tokens.open)).toMatchObject({ kind: "channel", name: old.channel.name, maxUses: 100 });
    expect(parseToken(tokens.service)).toMatchObject({ kind: "service", name: "acme/team/alice", maxUses: 100 });

    const alice = await old.open("alice", url);
    const channel = alice.channel(old.channel.name);
    const gina = await old.open("gina", url);
    await expect.poll(() => gina.channels()).toHaveLength(1);
    const newcomer = await old.newcomer("newcomer", url);
    await expect(newcomer.join(tokens.revoked)).rejects.toEqual(failure("token_revoked"));
    await expect(newcomer.join(tokens.ofRemoved)).rejects.toEqual(failure("token_revoked"));
    const joined = await newcomer.join(tokens.open);
    for (const name of ["reader", "bob", "carol", "frank"]) await channel.remove(`acme/team/${name}`);
    await expectHealthy([channel, gina.channels()[0], joined]);

    const listener = await alice.listen({ service: "echo" });
    await expect(newcomer.dial(tokens.revokedService)).rejects.toEqual(failure("token_revoked"));
    await (await newcomer.dial(tokens.service)).send("hello");
    expect(await texts((await listener[Symbol.asyncIterator]().next()).value, 1)).toEqual(["hello"]);
  });

  test("the pending invitation can be accepted", async () => {
    const old = fixtures(set);
    const { url } = await old.relay();
    const [alice, erin] = await Promise.all([old.member("alice", url), old.open("erin", url)]);
    const { value: invitation } = await erin.invitations()[Symbol.asyncIterator]().next();
    expect(invitation).toMatchObject({ channel: old.channel.name, from: { name: "acme/team/alice", verified: true } });
    const joined = await invitation.accept();
    await alice.sync();
    await alice.send("welcome");
    expect(await texts(joined, 1)).toEqual(["welcome"]);
  });

  test("the member who was removed still has its unread messages, and nothing later", async () => {
    const old = fixtures(set);
    const dave = await old.member("dave", (await old.relay()).url);
    expect(dave.ended).toBe("removed");
    await expect(dave.send("hello")).rejects.toEqual(failure("closed"));
    const unread = [];
    for await (const message of dave.messages()) unread.push(message.text());
    expect(unread).toEqual(["for the history", "shelved", "from carol"]);
  });

  test("the encrypted store needs its passphrase, in either Unicode form", async () => {
    const old = fixtures(set);
    const { url } = await old.relay();
    await expect(old.open("bob", url, { passphrase: undefined })).rejects.toEqual(failure("invalid_argument"));
    await expect(old.open("bob", url, { passphrase: "wrong" })).rejects.toEqual(failure("unauthenticated"));
    const bob = await old.open("bob", url, { passphrase: old.passphrase.normalize("NFD") });
    expect(bob.channels()[0].fingerprint).toBe(old.channel.fingerprint);
  });

  test.for([
    ["in memory", async () => ({})],
    ...(hasNats ? [["on NATS", async () => ({ nats: (await startNats()).url })]] : []),
  ])("the log, replayed into a relay %s, brings the member who is behind up to date", async ([, options]) => {
    const old = fixtures(set);
    const { url } = await testRelay(await options());
    await old.replay(url);
    const carol = await old.member("carol", url);
    expect(await read(carol, 5)).toEqual(["alice: for the history", "alice: shelved", ...MISSED_BY_CAROL]);
    expect(await drain(carol)).toEqual([]);
    const { name, id, epoch, fingerprint } = carol;
    expect({ name, id, epoch, fingerprint, members: carol.members() }).toMatchObject(old.channel);
    expect(carol.members().every(({ verified }) => verified)).toBe(true);
    expect(carol.gaps).toEqual([]);
  });

  test("once the log has expired, the member who is behind is told so and healed", async () => {
    const old = fixtures(set, 10 * YEAR_SECONDS);
    const { url } = await old.relay({ retentionSeconds: undefined });
    const alice = await old.member("alice", url);
    await alice.sync();
    const carol = await old.member("carol", url);
    await expect.poll(() => names(carol)).not.toContain("dave");
    for (const name of ["reader", "bob", "frank"]) await alice.remove(`acme/team/${name}`);
    await expectHealthy([alice, carol]);
    expect(carol.gaps).toContain("expired");
  });

  test("the API key and the proofs still hold", async () => {
    const old = fixtures(set, 10 * YEAR_SECONDS);
    const { url } = await testRelay({ apiKeysFile: old.path("api-keys.txt") });
    await old.newcomer("with-key", url, { auth: { token: old.apiKey } });
    await expect(old.newcomer("without", url, { auth: { token: "no" } })).rejects.toEqual(failure("unauthenticated"));

    const { name, publicKey, authority, jwtKey, bySecret, byAuthority, byJwt } = old.proofs;
    const key = Buffer.from(publicKey, "hex");
    for (const [verifier, proof, groups] of [
      [sharedSecret(old.secret), bySecret, []],
      [authorityVerifier({ authority }), byAuthority, ["ops"]],
      [jwtVerifier({ keys: jwtKey }), byJwt, ["ops"]],
    ]) {
      const verify = (name) => verifier.verify(Buffer.from(proof, "base64"), { name, id: hex(H(key)), publicKey: key });
      expect((await verify(name)).groups).toEqual(groups);
      await expect(verify("acme/team/other")).rejects.toEqual(failure("untrusted"));
    }
  });
});
