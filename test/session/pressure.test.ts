// What outsiders and peers can make an agent hold or wait for.
import { ConclaveError, memoryTransport } from "agent-conclave";
import { expect, onTestFinished, test, vi } from "vitest";
import { mailboxOf } from "../../src/agent/invitation.js";
import { generateKeyPair } from "../../src/core/keys.js";
import { readTarget } from "../../src/session/dialing.js";
import { Exchange } from "../../src/session/exchange.js";
import { offersAddress, writeCall } from "../../src/session/handshake.js";
import { Pair } from "../../src/session/pair.js";
import { wrap } from "../../src/session/topics.js";
import { advance } from "../identity/support.js";
import { agent, CHANNEL, failure, take, texts } from "../support/agents.js";
import { connected, identity, next, observed, proven, retime, tapped } from "./support.js";

const MiB = 1024 * 1024;
const BOB = "acme/team/bob";

/** An open session, at a service whose limits are small enough to reach. */
async function cramped(relay, { unread = 256 * MiB, unfinished = 512 * MiB }) {
  const open = vi.spyOn(Exchange.prototype, "open");
  onTestFinished(() => open.mockRestore());
  const parties = await connected(relay);
  const exchange = (open.mock.contexts as Exchange[]).find(({ host }) => host.id === parties.server.id) as Exchange;
  Object.assign(exchange.host.unread, { limit: unread });
  Object.assign(exchange.unfinished, { limit: unfinished });
  return parties;
}

test("ended sessions that nobody has taken still count as unread", async () => {
  const { server, client, listener, token } = await cramped(memoryTransport(), { unread: 2 * MiB });
  const first = await client.dial(token);
  await first.send(Buffer.alloc(1.5 * MiB));
  await first.close();
  const second = await client.dial(token);
  await second.send(Buffer.alloc(1.2 * MiB));
  await second.send(Buffer.alloc(1.2 * MiB));
  await expect.poll(() => server.warnings).toEqual([failure("overloaded")]);
  expect((await take(await next(listener), 1))[0].payload).toHaveLength(1.5 * MiB);
  expect(await take(await next(listener), 2)).toHaveLength(2);
});

test("messages that are begun and never finished cannot fill memory", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => vi.useRealTimers());
  const tap = await tapped(memoryTransport());
  const { server, client, listener, token, near, far } = await cramped(tap.relay, { unfinished: 4 * MiB });
  const stored = (topic) => tap.written.reduce((sum, each) => sum + (each.topic === topic ? each.data.length : 0), 0);
  tap.drop = (topic) => stored(topic) > 2.5 * MiB;
  const hoarded = [];
  for (let count = 0; count < 2; count++) {
    (await client.dial(token)).send(Buffer.alloc(6 * MiB)).catch(() => {});
    hoarded.push(observed(await next(listener)));
  }
  await expect.poll(() => vi.advanceTimersByTime(5000) && server.warnings).toContainEqual(failure("overloaded"));
  expect(hoarded.flatMap(({ closed }) => closed)).toContain("closed");
  await near.send("after");
  expect(await texts(far, 1)).toEqual(["after"]);
  // The unfinished sends would be waited for.
  retime((ms) => (ms === 3000 ? 0 : ms));
  await client.close();
});

test("a service fetches no Welcome that is larger than two members need", async () => {
  const { server, client, token } = await connected(memoryTransport());
  const { found } = Pair.prototype;
  const padded = vi.spyOn(Pair.prototype, "found").mockImplementation(async function (this: Pair, ...args) {
    const groupToken = await found.apply(this, args);
    const name = Array(3).fill("x".repeat(128)).join("/");
    await Promise.all(Array.from({ length: 200 }, () => this.channel.invite({ name })));
    return groupToken;
  });
  onTestFinished(() => padded.mockRestore());
  const warned = new Promise((resolve) => server.on("warning", resolve));
  const outcome = await Promise.race([warned, client.dial(token, { timeoutMs: 600_000 })]);
  expect(outcome).toEqual(failure("too_large"));
});

test("a service does not work through a backlog of old knocks", async () => {
  const tap = await tapped(memoryTransport());
  let busy = false;
  const slow = { prove: (subject) => (busy && advance(1)) || identity.prove(subject) };
  const server = await agent("service", tap.relay, { identity: slow });
  const token = await (await server.listen()).invite();
  const { door } = readTarget(token);
  const knocks = Array.from({ length: 400 }, () => generateKeyPair().publicKey);
  busy = true;
  await tap.log.append(
    door.topic,
    knocks.map((value) => wrap(door, writeCall({ $case: "knock", value }))),
  );
  await (await agent("client", tap.relay)).dial(token);
  const topics = new Set(knocks.map((knock) => offersAddress(knock).topic));
  expect(tap.written.filter(({ topic }) => topics.has(topic)).length).toBeLessThan(100);
});

test("a service whose identity fails does not ask it again for each knock", async () => {
  const relay = memoryTransport();
  const prove = vi.fn(identity.prove);
  const [server, client] = await Promise.all([
    agent("service", relay, { identity: { prove } }),
    agent("client", relay),
  ]);
  const token = await (await server.listen()).invite();
  advance(0);
  prove.mockClear().mockRejectedValue(new Error("down"));
  await Promise.all(Array.from({ length: 5 }, () => client.dial(token)));
  expect(prove).toHaveBeenCalledTimes(1);
});

test("invitations whose proofs cannot be checked share their retries", async () => {
  retime((ms) => (ms <= 4000 ? ms / 100 : ms));
  const relay = memoryTransport();
  const verify = (proof, subject, options) =>
    subject.name.endsWith("/mallory")
      ? Promise.reject(new ConclaveError("unavailable", "No keys."))
      : identity.verify(proof, subject, options);
  const bob = await proven("bob", relay, { trust: { verify } });
  const tap = await tapped(relay);
  const trap = await (await proven("mallory", tap.relay)).create("acme/team/trap");
  for (let count = 0; count < 5; count++) trap.add(BOB).catch(() => {});
  await expect.poll(() => tap.written.filter(({ topic }) => topic === mailboxOf(BOB).topic)).toHaveLength(5);
  (await (await proven("alice", relay)).create(CHANNEL)).add(BOB).catch(() => {});
  expect((await next(bob.invitations())).channel).toBe(CHANNEL);
  expect(bob.warnings.filter(({ message }) => message.includes("has to wait"))).toHaveLength(3);
});

test("a channel that cannot catch up holds up no invitation", async () => {
  const relay = memoryTransport();
  const [alice, bob] = await Promise.all([proven("alice", relay), proven("bob", relay)]);
  const channel = await alice.create(CHANNEL);
  channel.add(BOB).catch(() => {});
  await next(bob.invitations());
  const joined = await bob.join(await channel.invite());
  retime((ms) => (ms === 3000 ? 30 : ms));
  vi.spyOn(joined, "sync").mockReturnValue(new Promise(() => {}));
  (await alice.create("acme/team/other")).add(BOB).catch(() => {});
  for await (const { channel: name } of bob.invitations())
    if (name !== CHANNEL) return expect(name).toBe("acme/team/other");
  expect.unreachable();
});

test("a relay that withholds the last messages and the change of keys after them causes a gap", async () => {
  const relay = memoryTransport();
  const [tap, hiding] = [await tapped(relay), await tapped(relay)];
  const [server, client] = [await agent("service", hiding.relay), await agent("client", tap.relay)];
  const listener = await server.listen();
  const found = vi.spyOn(Pair.prototype, "found");
  onTestFinished(() => found.mockRestore());
  const near = await client.dial(await listener.invite());
  const far = observed(await next(listener));
  const { channel, engine } = found.mock.contexts[0] as Pair;
  hiding.hidden = engine.context.state.log.topic;
  await near.send("withheld");
  await channel.rotate();
  await near.close();
  await expect.poll(() => far.closed).toEqual(["peer_closed"]);
  expect(far.gaps).toEqual(["diverged"]);
});
