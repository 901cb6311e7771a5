import { randomBytes } from "node:crypto";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { declinesOf } from "../../src/agent/invitation.js";
import { signAs } from "../../src/channel/signed.js";
import { readToken } from "../../src/channel/token.js";
import { encode } from "../../src/core/codec.js";
import { Signed } from "../../src/core/generated/roster.js";
import { Card, Decline, DoorCall } from "../../src/core/generated/session.js";
import { generateKeyPair, keyId } from "../../src/core/keys.js";
import { readTarget } from "../../src/session/dialing.js";
import { offersAddress, readOffer, writeCall, writeDial, writeOffer } from "../../src/session/handshake.js";
import { Link } from "../../src/session/link.js";
import { addressFor, namedAddress, plaintexts, post } from "../../src/session/topics.js";
import { agent, CHANNEL, failure } from "../support/agents.js";
import { tempDir } from "../support/processes.js";
import { answer, ask, identity, next, proven, relays, SERVICE, tapped } from "./support.js";

/** A party with a key and a connection, that writes the records of the protocol as it likes. */
async function outsider(relay) {
  const { log } = await tapped(relay);
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const { signal } = stop;
  const host = { log, warn() {} };
  return {
    keys: generateKeyPair(),
    log,
    post: (address, plaintext) => post(host, address, plaintext, signal),
    read: (address) => plaintexts(host, address, signal),
    async offerAt(door) {
      const knock = generateKeyPair();
      await this.post(door, writeCall({ $case: "knock", value: knock.publicKey }));
      return readOffer(knock, (await next(this.read(offersAddress(knock.publicKey)))).plaintext);
    },
    async refusalOf({ secret }) {
      const link = new Link(host, secret, "dialer");
      await link.until(({ end }) => end !== "", signal).finally(() => link.close());
      return link.theirs.end;
    },
  };
}

/** A true introduction of another key's, as anyone could copy it from a card. */
async function copied(name) {
  const { publicKey } = generateKeyPair();
  const { bytes } = await identity.prove({ name, id: keyId(publicKey), publicKey });
  return { publicKey, from: { name, proof: bytes, atMs: Date.now() } };
}

describe.each(relays)("on $name", ({ start }) => {
  test("forged cards are refused, and a flood of them hides no true one", async () => {
    const relay = await start();
    const [alice, forger] = await Promise.all([proven("alice", relay), outsider(relay)]);
    const channel = await alice.create(CHANNEL);
    const address = namedAddress("acme/team/bob", "", "cards");
    const cardOf = (holder, keys = forger.keys) =>
      signAs(keys, "card", Card, { holder, service: "", sealingKey: forger.keys.publicKey });
    const { publicKey, from } = await copied("acme/team/bob");

    const own = { name: "acme/team/forger", id: keyId(forger.keys.publicKey), publicKey: forger.keys.publicKey };
    const ownCard = cardOf({ name: own.name, proof: (await identity.prove(own)).bytes, atMs: Date.now() });
    await forger.post(address, encode(Signed, ownCard));
    await forger.post(address, encode(Signed, { ...cardOf(from), signer: publicKey }));
    const junk = [99, 0, 100_000].map((size) => Buffer.concat([Uint8Array.of(1), randomBytes(size)]));
    await forger.log.append(address.topic, junk);
    await expect(channel.add("acme/team/bob")).rejects.toEqual(failure("not_found"));
    await forger.post(address, encode(Signed, cardOf(from)));
    await expect(channel.add("acme/team/bob")).rejects.toEqual(failure("untrusted"));

    const bob = await proven("bob", relay);
    const flood = Array.from({ length: 100 }, () => encode(Signed, cardOf(from, generateKeyPair())));
    await Promise.all(flood.map((card) => forger.post(address, card)));
    await Promise.all([channel.add(bob.name), next(bob.invitations()).then((invitation) => invitation.accept())]);
    expect(channel.members()[1].id).toBe(bob.id);
  });

  test("only an invited key can report that it was refused", async () => {
    const relay = await start();
    const [alice, bob, forger] = await Promise.all([proven("alice", relay), proven("bob", relay), outsider(relay)]);
    const channel = await alice.create(CHANNEL);
    const invite = vi.spyOn(channel, "invite");
    const adding = channel.add(bob.name).catch((error) => error);
    const invitation = await next(bob.invitations());
    const token = readToken(await invite.mock.results[0].value);
    const { from } = await copied(bob.name);
    for (const refusal of ["untrusted", "overloaded"]) {
      await forger.post(
        declinesOf(token),
        encode(Signed, signAs(forger.keys, "decline", Decline, { from, token: token.id, refusal })),
      );
    }
    await invitation.decline();
    expect(await adding).toEqual(failure("declined"));
  });

  test("a dial with a copied proof, another's signature or a token's id alone is refused", async () => {
    const relay = await start();
    const [server, client, forger] = await Promise.all([
      proven("service", relay),
      proven("client", relay),
      outsider(relay),
    ]);
    const asked = [];
    const listener = await server.listen({ allow: (peer) => asked.push(peer.id) > 0 });
    const { door } = readTarget(SERVICE);
    const { publicKey, from } = await copied(client.name);
    const token = { ...readToken(await listener.invite()), keys: forger.keys };

    const offer = await forger.offerAt(door);
    await forger.post(door, writeDial({ ...forger.keys, publicKey }, offer, { from, groupToken: "" }));
    await forger.post(door, writeDial(forger.keys, offer, { from, groupToken: "" }));
    expect(await forger.refusalOf(offer)).toBe("untrusted");
    const second = await forger.offerAt(door);
    await forger.post(door, writeDial(forger.keys, second, { from, groupToken: "", token }));
    expect(await forger.refusalOf(second)).toBe("invalid_token");
    await forger.post(door, writeCall({ $case: "knock", value: randomBytes(65) }));

    await client.dial(SERVICE);
    expect(asked).toEqual([client.id]);
  });

  test("a replayed dial opens nothing and spends no use, before or after a restart", async () => {
    const relay = await start();
    const tap = await tapped(relay);
    const options = { dataDir: tempDir() };
    const client = await agent("client", tap.relay);
    let asked = 0;
    const allow = () => ++asked > 0;
    const before = await agent("service", relay, options);
    const token = await (await before.listen({ allow })).invite({ maxUses: 3 });
    await client.dial(token);
    const { topic } = readTarget(token).door;
    const recorded = tap.written.filter((record) => record.topic === topic).map(({ data }) => data);
    expect(recorded.length).toBeGreaterThanOrEqual(2);

    await tap.log.append(topic, recorded);
    await client.dial(token);
    await before.close();
    await tap.log.append(topic, recorded);
    await (await agent("service", relay, options)).listen({ allow });
    await tap.log.append(topic, recorded);
    await client.dial(token);
    expect(asked).toBe(3);
  });

  test("neither a holder of the token nor a copied proof can pose as the service", async () => {
    const relay = await start();
    const tap = await tapped(relay);
    const [server, client, forger] = await Promise.all([
      proven("service", relay),
      proven("client", tap.relay),
      outsider(relay),
    ]);
    const first = await server.listen();
    const token = await first.invite();
    await first.close();
    const { from } = await copied(SERVICE);

    const targets = [token, SERVICE];
    const dials = targets.map((target) => client.dial(target));
    const secrets = [];
    for (const { door } of targets.map((target) => readTarget(target))) {
      for await (const { plaintext } of forger.read(door)) {
        const { $case, value: knock } = DoorCall.decode(plaintext).kind;
        if ($case !== "knock") continue;
        const secret = randomBytes(32);
        const { sealed } = await writeOffer(forger.keys, { from, service: "default", knock, secret, seat: "1" });
        await forger.post(offersAddress(knock), sealed);
        secrets.push(secret);
        break;
      }
    }
    void answer(await server.listen(), () => "the real one");
    for (const session of await Promise.all(dials)) expect(await ask(session)).toBe("the real one");
    // A dialer that had taken a false offer up would have hung up on it by now.
    const topics = secrets.map((secret) => addressFor(secret, "to service").topic);
    expect(tap.written.filter(({ topic }) => topics.includes(topic))).toEqual([]);
  });
});
