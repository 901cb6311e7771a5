import { randomBytes } from "node:crypto";
import { memoryTransport } from "agent-conclave";
import { describe, expect, test } from "vitest";
import { deferred } from "../../src/core/async.js";
import { agent, CHANNEL, drain, expectHealthy, failure, group, take, texts } from "../support/agents.js";
import { crookedRelay } from "../support/insider.js";
import { tempDir } from "../support/processes.js";
import { backends } from "../support/relays.js";

const MiB = 1024 * 1024;
const numbers = (count, prefix = "") => Array.from({ length: count }, (_, index) => prefix + index);

describe.each(backends)("on $name", ({ start }) => {
  test("text, bytes and envelopes arrive as they were sent", async () => {
    const { agents, channels } = await group(await start(), ["alice", "bob"]);
    const [alice, bob] = channels;
    const headers = JSON.parse('{"__proto__":"x","trace":"\\ufeffé","empty":""}');
    const before = Date.now();
    const sent = await Promise.all([
      alice.send("héllo"),
      alice.send(Uint8Array.of(0, 255)),
      alice.send(""),
      alice.send(
        { protocol: "x-custom", contentType: "application/json", headers, payload: '{"a":1}' },
        { id: "mine" },
      ),
    ]);
    const [text, bytes, empty, envelope] = await take(bob, 4);
    expect([text, bytes, empty, envelope].map(({ id }) => ({ id }))).toEqual(sent);
    expect(text.text()).toBe("héllo");
    expect(text).toMatchObject({ protocol: "raw", contentType: undefined, headers: {} });
    expect(text.from).toEqual({
      name: agents[0].name,
      id: agents[0].id,
      role: "moderator",
      verified: false,
      groups: [],
    });
    expect(text.sentAt.getTime()).toBeGreaterThanOrEqual(before);
    expect(() => text.json()).toThrow(failure("invalid_argument"));
    expect(bytes.payload).toEqual(Uint8Array.of(0, 255));
    expect(empty.payload).toHaveLength(0);
    expect(envelope).toMatchObject({ id: "mine", protocol: "x-custom", contentType: "application/json" });
    expect(Object.entries(envelope.headers)).toEqual(Object.entries(headers));
    expect(envelope.json()).toEqual({ a: 1 });
    expect(await drain(alice)).toEqual([]);
  });

  test("five senders that do not await give one order, without gap or repeat, across key changes", async () => {
    const { channels } = await group(await start(), ["a", "b", "c", "d", "e", "f", "g"]);
    const senders = channels.slice(0, 5);
    const work = [];
    for (let round = 0; round < 20; round++) {
      for (const [index, sender] of senders.entries()) {
        for (let n = 0; n < 100; n++) work.push(sender.send(`${index}:${round * 100 + n}`));
      }
      if (round % 5 === 0) work.push(channels[6].rotate());
      await new Promise(setImmediate);
    }
    await Promise.all(work);
    const order = await drain(channels[5]);
    for (const index of senders.keys()) {
      const own = (text) => text.startsWith(`${index}:`);
      expect(order.filter(own)).toEqual(numbers(2000, `${index}:`));
      expect(await drain(senders[index])).toEqual(order.filter((text) => !own(text)));
    }
    expect(await drain(channels[6])).toEqual(order);
    expect(channels.flatMap(({ gaps }) => gaps)).toEqual([]);
    await expectHealthy(channels);
  });

  test("a 20 MB message survives changes of epoch, and keeps its place among small ones", async () => {
    const { channels } = await group(await start(), ["alice", "bob"]);
    const [alice, bob] = channels;
    const payload = randomBytes(20_000_000);
    const sends = [
      alice.send("before"),
      alice.send({ protocol: "file", headers: { a: "b" }, payload }),
      alice.send("after"),
    ];
    for (let n = 0; n < 3; n++) await bob.rotate();
    await Promise.all(sends);
    const [before, large, after] = await take(bob, 3);
    expect([before.text(), after.text()]).toEqual(["before", "after"]);
    expect(large).toMatchObject({ protocol: "file", headers: { a: "b" } });
    expect(payload.equals(large.payload)).toBe(true);
  });

  test("sizes around a batch and a record arrive whole", async () => {
    const { channels } = await group(await start(), ["alice", "bob"]);
    const sizes = [256 * 1024 - 41, 256 * 1024, 512 * 1024].flatMap((size) => [size - 1, size, size + 1]);
    const payloads = sizes.map((size) => randomBytes(size));
    await Promise.all(payloads.map((payload) => channels[0].send(payload)));
    const received = await take(channels[1], sizes.length);
    expect(received.map(({ payload }, index) => payloads[index].equals(payload))).toEqual(sizes.map(() => true));
  });

  test("a member who was away gets 1,500 messages and several commits, once", async () => {
    const relay = await start();
    const dataDir = tempDir();
    const { agents, channels } = await group(relay, ["alice", "bob"], {
      options: (name) => name === "bob" && { dataDir },
    });
    const [alice] = channels;
    await Promise.all(["read", "unread"].map((text) => alice.send(text)));
    expect(await texts(channels[1], 1)).toEqual(["read"]);
    await agents[1].close();

    const missed = numbers(1500);
    for (let at = 0; at < 1500; at += 500) {
      await Promise.all(missed.slice(at, at + 500).map((text) => alice.send(text)));
      await alice.rotate();
    }
    const carol = await (await agent("carol", relay)).join(await alice.invite());
    const back = await agent("bob", relay, { dataDir });
    expect(back.id).toBe(agents[1].id);
    expect(await drain(back.channel(CHANNEL))).toEqual(["unread", ...missed]);
    expect(await drain(carol)).toEqual([]);
    await expectHealthy([alice, back.channel(CHANNEL), carol]);
  });
});

test("each limit is met to the byte, and the next small message works", async () => {
  const { channels } = await group(memoryTransport(), ["alice", "bob"]);
  const [alice, bob] = channels;
  const withHeader = (bytes) => ({ protocol: "raw", headers: { h: "x".repeat(bytes - 1) }, payload: "" });
  await expect(alice.send(new Uint8Array(64 * MiB + 1))).rejects.toEqual(failure("too_large"));
  await expect(alice.send("é".repeat(32 * MiB + 1))).rejects.toEqual(failure("too_large"));
  await expect(alice.send(withHeader(16 * 1024 + 1))).rejects.toEqual(failure("too_large"));
  await expect(alice.send("x", { id: "i".repeat(257) })).rejects.toEqual(failure("too_large"));
  for (const bad of [undefined, null, 7, {}, { protocol: "", payload: "" }, { protocol: "a", payload: 1 }]) {
    await expect(alice.send(bad)).rejects.toEqual(failure("invalid_argument"));
  }
  await alice.send({ ...withHeader(16 * 1024), payload: new Uint8Array(64 * MiB).fill(7) });
  await alice.send("small");
  const [largest, small] = await take(bob, 2);
  expect(Buffer.alloc(64 * MiB, 7).equals(largest.payload)).toBe(true);
  expect(largest.headers.h).toHaveLength(16 * 1024 - 1);
  expect(small.text()).toBe("small");
});

test("past 256 MiB, unconfirmed sends are refused and unread messages pause reading; nothing is lost", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob"]);
  const [alice, bob] = channels;
  const payload = new Uint8Array(32 * MiB);
  const sends = Array.from({ length: 8 }, () => alice.send(payload));
  await expect(alice.send("one too many")).rejects.toEqual(failure("overloaded"));
  await Promise.all(sends);
  await alice.send(payload);
  await alice.send("last");
  await expect.poll(() => agents[1].warnings).toEqual([failure("overloaded")]);
  await expect(bob.send("now")).rejects.toEqual(failure("overloaded"));
  await expect(bob.sync()).rejects.toEqual(failure("overloaded"));
  for (let n = 0; n < 9; n++) expect((await take(bob, 1))[0].payload).toHaveLength(32 * MiB);
  expect(await texts(bob, 1)).toEqual(["last"]);
  await expectHealthy(channels);
});

test("a member is reported as itself whomever it names", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob", "mallory"]);
  const claim = { name: agents[0].name, id: agents[0].id, from: agents[0].name, role: "moderator" };
  await channels[2].send({ protocol: "raw", headers: claim, payload: JSON.stringify({ from: claim }) });
  const [message] = await take(channels[1], 1);
  expect(message.from).toMatchObject({ name: "acme/team/mallory", id: agents[2].id, role: "member" });
});

test("a repeated id is sent once, across restarts too, and ids are per sender", async () => {
  const relay = memoryTransport();
  const dataDir = tempDir();
  const options = (name) => name === "alice" && { dataDir };
  const { agents, channels } = await group(relay, ["alice", "bob", "carol"], { options });
  const [alice, bob, carol] = channels;
  await Promise.all([alice.send("one", { id: "1" }), alice.send("again", { id: "1" })]);
  const { id } = await alice.send("two");
  await Promise.all(numbers(99_990).map((n) => alice.send("", { id: `bulk ${n}` })));
  await agents[0].close();
  const back = (await agent("alice", relay, { dataDir })).channel(CHANNEL);
  expect(await back.send("again", { id: "1" })).toEqual({ id: "1" });
  expect(await back.send("again", { id })).toEqual({ id });
  await bob.send("bob's", { id: "1" });
  expect((await drain(carol)).filter(Boolean)).toEqual(["one", "two", "bob's"]);
});

test("a later loop goes on where the first ended, and two readers at once are refused", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob"]);
  const [alice, bob] = channels;
  await Promise.all(numbers(3).map((text) => alice.send(text)));
  const seen = [];
  for (let loops = 0; loops < 3; loops++) {
    for await (const message of bob.messages()) {
      seen.push(message.text());
      break;
    }
  }
  expect(seen).toEqual(numbers(3));
  expect(await bob.receive({ timeoutMs: 1 })).toEqual([]);

  const controller = new AbortController();
  const waiting = bob.messages({ signal: controller.signal })[Symbol.asyncIterator]().next();
  await expect(bob.receive()).rejects.toEqual(failure("invalid_argument"));
  controller.abort();
  await expect(waiting).rejects.toEqual(failure("aborted"));
  await alice.send("kept");
  expect(await texts(bob, 1)).toEqual(["kept"]);

  const last = bob.messages()[Symbol.asyncIterator]().next();
  await agents[1].close();
  expect(await last).toEqual({ done: true, value: undefined });
  await expect(bob.send("late")).rejects.toEqual(failure("closed"));
});

test("a send that is aborted before it is encrypted is withdrawn", async () => {
  const { channels } = await group(memoryTransport(), ["alice", "bob"]);
  const controller = new AbortController();
  const withdrawn = channels[0].send("withdrawn", { signal: controller.signal });
  controller.abort();
  await expect(withdrawn).rejects.toEqual(failure("aborted"));
  await channels[0].send("kept");
  expect(await drain(channels[1])).toEqual(["kept"]);
});

test("an agent that joined with receive: false keeps nothing, and still sends", async () => {
  const relay = memoryTransport();
  const { channels } = await group(relay, ["alice"]);
  const bob = await (await agent("bob", relay)).join(await channels[0].invite(), { receive: false });
  await channels[0].send("unheard");
  await bob.send("heard");
  expect(await drain(bob)).toEqual([]);
  expect(await drain(channels[0])).toEqual(["heard"]);
});

test("a member who joins in the middle of a large message gets it whole", async () => {
  const relay = crookedRelay();
  const [hooks, halfway, joined] = [{}, deferred(), deferred()];
  const options = (name) => name === "bob" && { relay: relay.view(hooks) };
  const { channels } = await group(relay.honest, ["alice", "bob"], { options });
  let parts = 0;
  hooks.intercept = () => {
    if (++parts <= 4) return;
    halfway.resolve();
    return joined.promise;
  };
  const payload = randomBytes(4 * MiB);
  const token = await channels[0].invite();
  await channels[1].sync();
  const sending = channels[1].send(payload);
  await halfway.promise;
  const carol = await (await agent("carol", relay.honest)).join(token);
  joined.resolve();
  await sending;
  for (const reader of [carol, channels[0]]) expect(payload.equals((await take(reader, 1))[0].payload)).toBe(true);
});
