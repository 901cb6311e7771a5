import { ConclaveError, createAgent, memoryTransport } from "agent-conclave";
import { a2aChannel } from "agent-conclave/a2a";
import { bridge, routeOf } from "agent-conclave/bridge";
import { describe, expect, onTestFinished, test } from "vitest";
import { file, guardedRelay } from "../cli/support.js";
import { agent, CHANNEL, drain, failure, group, take, texts } from "../support/agents.js";
import { hasNats, startNats } from "../support/nats.js";
import { CLI, run, start, tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import { closing, listening, say } from "./fixtures.js";

/** A user's seat and a bridge's seat in a channel of their own. */
const room = async (user, relay = memoryTransport()) => (await group(relay, [user, "bridge"])).channels;

function started(options) {
  const warnings = [];
  const ends = [];
  const undelivered = [];
  const running = bridge(options)
    .on("warning", (warning) => warnings.push(warning))
    .on("closed", (failure, left) => ends.push(failure) && undelivered.push(...left));
  onTestFinished(() => running.close({ signal: AbortSignal.abort() }).catch(() => {}));
  return Object.assign(running, { warnings, ends, undelivered });
}

const secondNetwork = async () => (hasNats ? await startNats() : await testRelay()).url;

test("envelopes cross between two networks unchanged, both ways", async () => {
  const [alice, left] = await room("alice", (await testRelay()).url);
  const [bob, right] = await room("bob", await secondNetwork());
  const running = started({ from: { channel: left }, to: { channel: right }, bothWays: true });
  const envelope = { protocol: "custom", contentType: "a/b", headers: { k: "v" }, payload: Uint8Array.of(0, 255) };
  await alice.send(envelope);
  const [message] = await take(bob, 1);
  expect(message).toMatchObject(envelope);
  expect(routeOf(message)).toEqual(["acme/team/alice", "acme/team/bridge"]);
  await bob.send("back");
  expect(await texts(alice, 1)).toEqual(["back"]);
  await running.close();
  expect([await drain(alice), await drain(bob), running.warnings, running.ends]).toEqual([[], [], [], [undefined]]);
});

test("it translates, and warns of what it skips", async () => {
  const [[alice, left], [bob, right]] = [await room("alice"), await room("bob")];
  const running = started({ from: { channel: left, protocol: "a2a" }, to: { channel: right, protocol: "map" } });
  const valid = JSON.stringify({ messageId: "1", role: "ROLE_USER", parts: [{ text: "x" }] });
  await alice.send({ protocol: "a2a", payload: "secret words" });
  await alice.send({ protocol: "a2a", payload: valid, headers: { full: "x".repeat(16_380) } });
  await alice.send({ protocol: "a2a", payload: valid, headers: { "conclave-route": '{"version":2}' } });
  await alice.send({
    protocol: "a2a",
    payload: valid.replace('"text":"x"', `"data":${"[".repeat(1e5)}${"]".repeat(1e5)}`),
  });
  await alice.send("another protocol");
  await alice.send("the same again");
  await a2aChannel(alice).send(say("hello", { contextId: "c1" }).message, { headers: { k: "v" } });
  const [message] = await take(bob, 1);
  expect(message).toMatchObject({ protocol: "map", headers: { k: "v" } });
  expect(message.json()).toMatchObject({
    from: "acme/team/alice",
    payload: "hello",
    _meta: { conclave: { conversationId: "c1" } },
  });
  await running.close();
  expect(running.warnings.map(({ code }) => code).sort()).toEqual(
    "invalid_argument invalid_argument invalid_argument too_large unsupported_version".split(" "),
  );
  expect(running.warnings.join()).not.toContain("secret");
});

test("bridges in a ring deliver once to each channel and keep the original sender", async () => {
  const protocols = ["raw", "acp", "mcp"];
  const rooms = await Promise.all(
    protocols.map(async (_, n) => (await group(memoryTransport(), [`user${n}`, "in", "out"])).channels),
  );
  const ring = rooms.map(([, , out], n) =>
    started({
      from: { channel: out, protocol: protocols[n] },
      to: { channel: rooms[(n + 1) % 3][1], protocol: protocols[(n + 1) % 3] },
    }),
  );
  await rooms[0][0].send("round");
  const [last] = await take(rooms[2][0], 1);
  expect(last.json().params).toMatchObject({ logger: "acme/team/user0", data: { content: [{ text: "round" }] } });
  // This follows the first message through the last bridge, so a looped copy would come before it.
  const marker = { jsonrpc: "2.0", method: "notifications/message", params: { data: "marker" } };
  await rooms[2][0].send({ protocol: "mcp", payload: JSON.stringify(marker) });
  expect(await texts(rooms[0][0], 1)).toEqual(["marker"]);
  expect((await take(rooms[1][0], 2)).map((message) => message.json().parts[0].content)).toEqual(["round", "marker"]);
  for (const each of ring) await each.close();
  for (const [user] of rooms) expect(await drain(user)).toEqual([]);
});

test("a bridge translates within one channel", async () => {
  const [alice, channel] = await room("alice");
  started({ from: { channel, protocol: "raw" }, to: { channel, protocol: "a2a" }, bothWays: true });
  await alice.send("up");
  await a2aChannel(alice).send(say("down").message);
  const [up, down] = await take(alice, 2);
  expect([up.json().parts, down.protocol, down.text()]).toEqual([[{ text: "up" }], "raw", "down"]);
});

test("two senders who use the same id are both heard", async () => {
  const [alice, carol, left] = (await group(memoryTransport(), ["alice", "carol", "bridge"])).channels;
  const [bob, right] = await room("bob");
  started({ from: { channel: left }, to: { channel: right } });
  await alice.send("a", { id: "1" });
  await carol.send("c", { id: "1" });
  expect(await texts(bob, 2)).toEqual(["a", "c"]);
});

test("a session's last messages are forwarded before the bridge stops with it", async () => {
  const { listener, token, caller } = await listening();
  const [session, { value: accepted }] = await Promise.all([
    (await caller()).dial(token),
    listener[Symbol.asyncIterator]().next(),
  ]);
  const [bob, right] = await room("bob");
  const running = started({ from: { channel: accepted }, to: { channel: right }, bothWays: true });
  const sent = Array.from({ length: 2500 }, (_, n) => String(n));
  await Promise.all(sent.map((text) => session.send(text)));
  await session.close();
  await expect.poll(() => running.ends).toEqual([undefined]);
  expect(await drain(bob)).toEqual(sent);
});

test("once the target has gone, nothing more is read", async () => {
  const [[alice, left], [bob, right]] = [await room("alice"), await room("bob")];
  const running = started({ from: { channel: left }, to: { channel: right } });
  await bob.remove("acme/team/bridge");
  await expect.poll(() => running.ends).toEqual([undefined]);
  await alice.send("kept");
  expect(await drain(left)).toEqual(["kept"]);
});

test("what was on its way to a target that ended is reported, and the next bridge sends it first", async () => {
  const relay = await testRelay();
  const [alice, left] = await room("alice");
  const { agents, channels } = await group(relay.url, ["bob", "bridge"]);
  await relay.close();
  await Promise.all(["one", "two"].map((text) => alice.send(text)));
  await left.sync();
  const running = started({ from: { channel: left }, to: { channel: channels[1] } });
  await agents[1].close();
  await expect(running.close()).rejects.toMatchObject({
    code: "closed",
    message: expect.stringContaining("with 2 of"),
  });
  await running.close();
  expect(running.undelivered.map((message) => message.text())).toEqual(["one", "two"]);

  await alice.send("three");
  const [carol, right] = await room("carol");
  const next = started({ from: { channel: left }, to: { channel: right } });
  expect(await texts(carol, 3)).toEqual(["one", "two", "three"]);
  await next.close();
  expect([next.ends, next.undelivered]).toEqual([[undefined], []]);
});

test.each(["is still a member", "has been removed"])(
  "undelivered messages outlast a clean close of a source that %s",
  async (fate) => {
    const [network, dataDir, relay] = [memoryTransport(), tempDir(), await testRelay()];
    const source = await group(network, ["alice", "bridge"], { options: (name) => name === "bridge" && { dataDir } });
    const target = await group(relay.url, ["bob", "bridge"]);
    await relay.close();
    await source.channels[0].send("handled");
    await texts(source.channels[1], 1);
    await Promise.all(["one", "two"].map((text) => source.channels[0].send(text)));
    if (fate === "has been removed") await source.channels[0].remove("acme/team/bridge");
    await source.channels[1].sync();
    const running = started({ from: { channel: source.channels[1] }, to: { channel: target.channels[1] } });
    await target.agents[1].close();
    await expect(running.close()).rejects.toEqual(failure("closed"));
    await source.agents[1].close();

    const again = await agent("bridge", network, { dataDir });
    expect(await texts(again.channel(CHANNEL), 2)).toEqual(["one", "two"]);
    await again.close();
    const last = (await agent("bridge", network, { dataDir })).channel(CHANNEL);
    expect(last ? await drain(last) : []).toEqual([]);
  },
);

test("a full target is waited for, and the order holds", async () => {
  const [[alice, left], [bob, right]] = [await room("alice"), await room("bob")];
  const send = right.send.bind(right);
  let calls = 0;
  right.send = (...args) =>
    ++calls % 7 === 3 && calls < 20 ? Promise.reject(new ConclaveError("overloaded", "Full.")) : send(...args);
  const sent = Array.from({ length: 30 }, (_, n) => String(n));
  await Promise.all(sent.map((text) => alice.send(text)));
  await left.sync();
  started({ from: { channel: left }, to: { channel: right } });
  expect(await texts(bob, 30)).toEqual(sent);
  expect(calls).toBe(33);
});

describe("closing", () => {
  test("at any moment loses and repeats nothing, across restarts", async () => {
    const [near, far] = [(await testRelay()).url, (await testRelay()).url];
    const alice = await (await agent("alice", near)).create(CHANNEL);
    const bob = await (await agent("bob", far)).create(CHANNEL);
    const sides = [
      { relay: near, dataDir: tempDir(), token: await alice.invite() },
      { relay: far, dataDir: tempDir(), token: await bob.invite() },
    ];
    const sent = [];
    const received = [];
    for (let round = 0; round < 4; round++) {
      const agents = await Promise.all(
        sides.map(({ relay, dataDir }) => createAgent({ name: "acme/team/bridge", relay, dataDir })),
      );
      const [from, to] = await Promise.all(agents.map((each, n) => closing(each).join(sides[n].token)));
      const more = Array.from({ length: round < 3 ? 1500 : 0 }, (_, n) => `${round}.${n}`);
      sent.push(...more);
      await Promise.all([...more.map((text) => alice.send(text)), from.sync()]);
      const running = bridge({ from: { channel: from }, to: { channel: to } });
      received.push(...(await texts(bob, round < 3 ? 1 : sent.length - received.length)));
      await running.close();
      await Promise.all(agents.map((each) => each.close()));
    }
    expect([...received, ...(await drain(bob))]).toEqual(sent);
  });

  test("waits for a relay that is away, and says what is left if told to give up", async () => {
    const relay = await testRelay();
    const [[alice, left], [, right]] = [await room("alice"), await room("bob", relay.url)];
    await relay.close();
    await alice.send("stuck");
    await left.sync();
    const closed = started({ from: { channel: left }, to: { channel: right } }).close({
      signal: AbortSignal.timeout(50),
    });
    await expect(closed).rejects.toMatchObject({ code: "aborted", message: expect.stringContaining("with 1 of") });
  });
});

test("options that cannot work are refused at once", async () => {
  const [channel, other] = await room("alice");
  for (const options of [
    undefined,
    { from: channel, to: other },
    { from: { channel }, to: { channel } },
    { from: { channel }, to: { channel: other, protocol: "xmpp" } },
    { from: { channel, protocol: "xmpp" }, to: { channel: other }, bothWays: true },
  ]) {
    expect(() => bridge(options)).toThrow(failure("invalid_argument"));
  }
});

describe("conclave bridge", () => {
  test("killed 20 times while 10,000 messages pass, it delivers each once and in order", async () => {
    const alice = await (await agent("alice", (await testRelay()).url)).create("acme/team/near");
    const bob = await (await agent("bob", await secondNetwork())).create("acme/team/far");
    const options = ["--home", tempDir(), "--from-protocol", "raw", "--to-protocol", "a2a"];
    const launch = async (from, to) => {
      const program = start(CLI, ["bridge", "--from", from, "--to", to, ...options]);
      await program.line(/^Bridging/);
      return program;
    };
    const received = [];
    const reading = (async () => {
      for await (const message of bob.messages()) received.push(message.json().parts[0].text);
    })();
    const sent = Array.from({ length: 10_000 }, (_, n) => String(n));
    let program = await launch(await alice.invite(), await bob.invite());
    for (let kill = 0; kill < 20; kill++) {
      // Each kill falls while messages flow, at another point of its round.
      const killAt = kill * 500 + 1 + ((kill * 137) % 400);
      let killed = null;
      for (let n = kill * 500; n < (kill + 1) * 500; n += 20) {
        await Promise.all(sent.slice(n, n + 20).map((text) => alice.send(text)));
        if (n < killAt || killed) continue;
        await expect.poll(() => received.length, { interval: 1 }).toBeGreaterThan(kill * 500);
        killed = program.kill();
      }
      expect((await killed).signal).toBe("SIGKILL");
      program = await launch("acme/team/near", "acme/team/far");
    }
    await alice.send("end");
    await expect.poll(() => received.at(-1)).toBe("end");
    expect(received).toEqual([...sent, "end"]);
    expect(await program.kill("SIGTERM")).toMatchObject({ code: 0, stderr: expect.not.stringContaining("error") });
    await bob.delete();
    await reading;
  }, 400_000);

  test("within one channel, it resumes by the channel's name, and ends with a reason when it is removed", async () => {
    const { url } = await testRelay();
    const alice = await (await agent("alice", url)).create(CHANNEL);
    const token = await alice.invite();
    const own = ["--home", tempDir(), "--name", "acme/team/bridge"];
    const pointless = await run(CLI, ["bridge", "--from", token, "--to", token, ...own]);
    expect([pointless.code, alice.members().length]).toEqual([2, 1]);

    const options = ["--from-protocol", "raw", "--to-protocol", "acp", ...own];
    const saved = file(`\ufeff ${token}\r\n`);
    const first = start(CLI, ["bridge", "--from-file", saved, "--to-file", saved, ...options]);
    await first.line(/^Bridging/);
    await first.kill("SIGTERM");
    const program = start(CLI, ["bridge", "--from", CHANNEL, "--to", CHANNEL, ...options]);
    await program.line(/^Bridging/);
    await alice.send("hi");
    expect((await take(alice, 1))[0].protocol).toBe("acp");
    await alice.remove("acme/team/bridge");
    expect(await program.exited).toMatchObject({ code: 9, stderr: expect.stringContaining("no longer in") });
  });

  test("each side has its own relay and credentials", async () => {
    const relays = { from: await guardedRelay(), to: await guardedRelay() };
    const channels = {};
    const args = ["bridge", "--home", tempDir()];
    for (const [side, { url, apiKey }] of Object.entries(relays)) {
      channels[side] = await (await agent(side, url, { auth: { token: apiKey } })).create(CHANNEL);
      args.push(`--${side}`, await channels[side].invite(), `--${side}-relay`, url);
      args.push(`--${side}-api-key-file`, file(apiKey));
    }
    await start(CLI, args).line(/^Bridging/);
    await channels.from.send("across");
    expect(await texts(channels.to, 1)).toEqual(["across"]);
  });

  test.each([
    [["--to", "a/b/c"], 2, "--from"],
    [["--from", "a/b/c", "--to", "a/b/d", "--to-protocol", "xmpp"], 2, "translates among"],
    [["--from", "a/b/c", "--to", "a/b/d"], 3, "has not joined a/b/c"],
    [["--serve", "mcp", "--to", "a/b/c"], 2, "a2a or acp"],
  ])("%j is refused", async (args, code, text) => {
    const result = await run(CLI, ["bridge", ...args, "--home", tempDir(), "--relay", (await testRelay()).url]);
    expect(result).toMatchObject({ code, stderr: expect.stringContaining(text) });
  });
});
