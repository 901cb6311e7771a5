import { expect, onTestFinished, test } from "vitest";
import { generateKeyPair } from "../../src/core/keys.js";
import { freshAddress, readAddress } from "../../src/slim/address.js";
import { parseNode } from "../../src/slim/connection.js";
import { Endpoint } from "../../src/slim/endpoint.js";
import { Link } from "../../src/slim/link.js";
import { Participant } from "../../src/slim/participant.js";
import { sharedSecretTokens } from "../../src/slim/tokens.js";
import { accept, first, heard, named, names, ROOM, SECRET, startNetwork, watch } from "./network.js";
import { startProxy } from "./proxy.js";

const warned = (agent, code, text) =>
  expect
    .poll(() => agent.warnings)
    .toContainEqual(expect.objectContaining({ code, message: expect.stringContaining(text) }));

/** A participant made of the library's own parts, which a test can make break the rules. */
async function ruleBreaker(node, subject) {
  const [address, keys] = [freshAddress(named("mallory")), generateKeyPair()];
  const self = { name: address.name, session: undefined, endpoint: undefined };
  const ignore = () => {};
  async function receive(frame) {
    const { $case, value } = frame.command ?? {};
    if ($case === "discoveryRequest") return self.endpoint.reply(frame, { $case: "discoveryReply", value: {} });
    if (self.session || $case !== "joinRequest") return self.session?.receive(frame);
    const group = { data: readAddress(value.channel), control: readAddress(value.control) };
    const retry = { intervalMs: 60_000, maxRetries: 1 };
    const settings = { sessionId: frame.sessionId, group, retry, reliable: true, encrypted: true };
    self.session = new Participant({ endpoint: self.endpoint, protocol: "slim" }, settings, frame);
    self.session.join(self.session.lifetime).catch(ignore);
  }
  const publish = (...frame) =>
    self.endpoint
      .read(...frame)
      .then(receive)
      .catch(ignore);
  const link = new Link(parseNode(node, undefined), address, { publish, status: ignore, warning: ignore });
  const tokens = sharedSecretTokens(SECRET.sharedSecret, { subject, publicKey: keys.publicKey });
  self.endpoint = new Endpoint({ address, keys, tokens, link, warn: ignore });
  await link.open(60_000, undefined);
  onTestFinished(() => {
    self.session?.end("closed");
    return link.close();
  });
  return self;
}

async function groupWithRuleBreaker(subject = named("mallory")) {
  const network = await startNetwork();
  const [alice, bob, carol] = [await network.ours("alice"), await network.ours("bob"), await network.official("carol")];
  const mallory = await ruleBreaker(network.url, subject);
  const group = await alice.create(ROOM);
  await group.add([carol.name, mallory.name]);
  const [, joined] = await Promise.all([group.add(bob.name), accept(bob)]);
  await expect.poll(() => mallory.session.epoch).toBe(3n);
  const addressOf = ({ name }) => mallory.session.roster.peers().find(({ address }) => address.name === name).address;
  return { alice, bob, carol, mallory, group, joined, addressOf };
}

test.each([
  ["a wrong secret", { sharedSecret: "another secret, also of 32 bytes or more" }, "another secret"],
  [
    "a JWT where a secret is expected",
    { jwt: { algorithm: "HS256", key: SECRET.sharedSecret, issuer: "a", audience: "b" } },
    "not a shared-secret token",
  ],
])("%s is refused in both directions", async (_, identity, why) => {
  const network = await startNetwork();
  const [stranger, agent] = [await network.official("stranger", { identity }), await network.ours("us")];
  await stranger.create();
  stranger.invite(agent.name).catch(() => {});
  await warned(agent, "untrusted", why);
  const group = await agent.create(ROOM);
  await expect(group.add(stranger.name, { timeoutMs: 500 })).rejects.toMatchObject({ code: "timeout" });
  expect(names(group)).toEqual([agent.name]);
  expect(JSON.stringify(agent.warnings.map(({ message }) => message))).not.toContain("32 bytes");
});

test("a JWT with another key, issuer or audience is refused", async () => {
  const network = await startNetwork();
  const jwt = { algorithm: "HS256", key: SECRET.sharedSecret, issuer: "acme", audience: "agents" };
  const agent = await network.ours("us", { identity: { jwt } });
  await agent.listen();
  for (const [change, why] of [
    [{ key: "k".repeat(32) }, "trusted key"],
    [{ issuer: "other" }, '"iss"'],
    [{ audience: "other" }, '"aud"'],
  ]) {
    const stranger = await network.ours("stranger", { identity: { jwt: { ...jwt, ...change } } });
    const dialling = expect(stranger.dial(agent.name)).rejects.toMatchObject({ code: "closed" });
    await warned(agent, "untrusted", why);
    await stranger.close();
    await dialling;
  }
});

test.each([
  ["its MAC", ({ header }) => (header.headerMac[0] ^= 1), "unauthenticated", "bad header MAC"],
  ["its source", ({ header }) => (header.source.strName.strComponent2 = "boss"), "unauthenticated", "bad header MAC"],
  ["its id", ({ session }) => (session.messageId += 5), "untrusted", "forged"],
  ["its payload type", ({ msg }) => (msg.contentType.value.payloadType = "other"), "untrusted", "forged"],
  [
    "its ciphertext",
    ({ msg }) => (msg.contentType.value.blob[msg.contentType.value.blob.length - 1] ^= 1),
    "untrusted",
    "forged",
  ],
])("a message is refused if %s is altered on the way, and its retransmission is taken", async (_, alter, code, why) => {
  const network = await startNetwork();
  const proxy = await startProxy(network.url);
  const [peer, agent] = [await network.official("peer"), await network.ours("us", { node: proxy.url })];
  const us = watch(await agent.dial(peer.name));
  proxy.drop = ({ direction, type, publish }) => void (direction === "in" && type === "MSG" && alter(publish));
  const sending = peer.send("hello");
  await warned(agent, code, why);
  expect(us.texts).toEqual([]);
  proxy.drop = () => false;
  await sending;
  await heard(us, ["hello"]);
});

test.each([
  ["names it", named("mallory")],
  ["names nobody", "anonymous"],
])("a member whose token %s cannot send under another's source", async (_, subject) => {
  const { alice, bob, carol, mallory, group, joined, addressOf } = await groupWithRuleBreaker(subject);
  const [atAlice, atBob] = [watch(group), watch(joined)];
  const own = mallory.endpoint.address;
  mallory.endpoint.address = addressOf(carol);
  mallory.session.send("forged", {}).catch(() => {});
  for (const agent of [alice, bob]) await warned(agent, "untrusted", "not signed by a member of that name");
  mallory.endpoint.address = own;
  await carol.send("genuine");
  await heard(atAlice, ["genuine"]);
  await heard(atBob, ["genuine"]);
});

test("a token for one name cannot dial under another", async () => {
  const network = await startNetwork();
  const agent = await network.ours("us");
  const impostor = await network.official("boss", { identity: { ...SECRET, subject: named("intern") } });
  impostor.dial(agent.name).catch(() => {});
  await warned(agent, "untrusted", `its token is for "${named("intern")}_`);
});

test("only the moderator can remove a member, close the group or commit", async () => {
  const { alice, bob, carol, mallory, group, joined, addressOf } = await groupWithRuleBreaker();
  const [atAlice, atBob] = [watch(group), watch(joined)];
  const { exchange } = mallory.session;
  exchange.tell(addressOf(bob), { $case: "leaveRequest", value: {} });
  exchange.tell(addressOf(bob), { $case: "groupClose", value: { participants: [] } });
  exchange.tell(addressOf(bob), { $case: "groupUpdate", value: { op: 1, participants: [] } });
  exchange.tell(addressOf(alice), { $case: "groupClose", value: { participants: [] } });
  await expect.poll(() => bob.warnings.map(({ code }) => code)).toEqual(Array(3).fill("not_permitted"));
  await warned(alice, "not_permitted", "only the moderator");

  const own = mallory.endpoint.address;
  mallory.endpoint.address = addressOf(carol);
  exchange.tell(addressOf(alice), { $case: "leaveRequest", value: {} });
  await warned(alice, "untrusted", "its token is for");
  mallory.endpoint.address = own;
  await carol.send("still here");
  await heard(atAlice, ["still here"]);
  await heard(atBob, ["still here"]);
  expect(names(joined)).toEqual([alice.name, bob.name, carol.name, mallory.name]);
  for (const call of [joined.add(named("x")), joined.remove(carol.name), joined.delete(), group.leave()]) {
    await expect(call).rejects.toMatchObject({ code: "not_permitted" });
  }
});

test("a member who asks for messages from before it joined is given none", async () => {
  const network = await startNetwork();
  const [alice, carol] = [await network.ours("alice"), await network.official("carol")];
  const mallory = await ruleBreaker(network.url, named("mallory"));
  const group = await alice.create(ROOM);
  await group.add(carol.name);
  await group.send("before");
  await group.add(mallory.name);
  const { traffic, roster } = mallory.session;
  const gaps = [];
  mallory.session.on("gap", (gap) => gaps.push(gap));
  traffic.restart(
    roster.peers().find(({ address }) => address.name === alice.name),
    true,
  );
  await group.send("after");
  expect((await first(traffic.inbox.read())).text()).toBe("after");
  expect(gaps).toHaveLength(1);
});

test("a node cannot switch off encryption, nor turn one command into another", async () => {
  const network = await startNetwork();
  const proxy = await startProxy(network.url);
  const [alice, bob] = [await network.ours("alice"), await network.ours("bob", { node: proxy.url })];
  const group = await alice.create(ROOM);
  const commandOf = ({ msg }) => msg.contentType.value.commandPayloadType;
  proxy.drop = ({ type, publish }) => void (type === "JOIN_REQUEST" && delete commandOf(publish).value.mlsSettings);
  await expect(group.add(bob.name)).rejects.toMatchObject({ code: "declined" });
  await warned(bob, "not_permitted", "no MLS");

  proxy.drop = () => false;
  const [, joined] = await Promise.all([group.add(bob.name), accept(bob)]);
  const atBob = watch(joined);
  proxy.drop = ({ type, publish }) => {
    if (type !== "GROUP_UPDATE") return;
    publish.session.sessionMessageType = 13;
    Object.assign(commandOf(publish), { $case: "groupClose", value: { participants: [] } });
  };
  const adding = group.add((await network.official("carol")).name);
  await warned(bob, "untrusted", "not signed by the key");
  proxy.drop = () => false;
  await adding;
  expect(atBob.closed).toBeUndefined();
});
