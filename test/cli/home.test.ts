import { randomBytes } from "node:crypto";
import { mkdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";
import {
  bobInChannel,
  CHANNEL,
  complaints,
  expectFailure,
  jsonLines,
  said,
  socketClient,
  socketOf,
  take,
  texts,
  user,
} from "./support.js";

const numbers = (count) => Array.from({ length: count }, (_, index) => `${index}`);
const sendAll = (channel, all) => Promise.all(all.map((text) => channel.send(text)));

test("send works while listen holds the home, through a private socket", async () => {
  const { channel, bob } = await bobInChannel();
  const listening = await bob.listening(CHANNEL);
  expect(statSync(socketOf(bob)).mode & 0o777).toBe(0o600);
  await bob.ok("send", CHANNEL, "through the socket");
  expect(texts(await take(channel, 1))).toEqual(["through the socket"]);
  expectFailure(await bob.run(["listen", CHANNEL]), 8, /Another command is reading.*Stop/);
  expectFailure(await bob.run(["channels", "--name", "acme/team/eve"]), 2, /belongs to acme\/team\/bob.*--home/);

  await channel.send("still there?");
  expect(await listening.line()).toBe("acme/team/alice: still there?");
  expect((await listening.kill("SIGINT")).code).toBe(0);
  expect(await bob.unread()).toEqual([]);
});

test.each(["SIGKILL", "SIGTERM"])(
  "commands carry on, and lose or double nothing, when the holder gets %s",
  async (signal) => {
    const { channel, bob } = await bobInChannel();
    const daemon = await bob.daemon();
    const listening = bob.start("listen", CHANNEL, "--json", "--count", "600");
    const sending = bob.start("send", CHANNEL);
    const all = numbers(600);
    sending.child.stdin.write(`${all.slice(0, 10).join("\n")}\n`);
    await sendAll(channel, all.slice(0, 10));
    await listening.line();
    const heard = await take(channel, 10);

    sending.child.stdin.write(`${all.slice(10, 300).join("\n")}\n`);
    await sendAll(channel, all.slice(10, 300));
    await daemon.kill(signal);
    sending.child.stdin.end(all.slice(300).join("\n"));
    await sendAll(channel, all.slice(300));

    const [listened, sent] = await Promise.all([listening.exited, sending.exited]);
    expect([listened.code, sent.code], listened.stderr + sent.stderr).toEqual([0, 0]);
    expect(texts(jsonLines(listened.stdout))).toEqual(all);
    await channel.sync();
    expect(texts([...heard, ...(await channel.receive())])).toEqual(all);
  },
);

test("listen outlasts losing its holder and its relay at once", async () => {
  const proxy = await startProxy((await testRelay()).url);
  const { channel, bob } = await bobInChannel({ relay: proxy.url });
  const daemon = await bob.daemon();
  const listening = await bob.listening(CHANNEL, "--count", "1");
  proxy.down();
  await said(listening, /Lost the relay/);
  await daemon.kill();
  proxy.restore();
  await channel.send("back");
  const { code, stdout, stderr } = await listening.exited;
  expect([code, stdout]).toEqual([0, "acme/team/alice: back\n"]);
  expect(stderr).toMatch(/Lost the relay.*\nConnected to the relay/s);
});

test("commands that start together on a new home become one agent", async () => {
  const nameless = user(undefined, { CONCLAVE_RELAY: (await testRelay()).url });
  await Promise.all(numbers(4).map((number) => nameless.ok("create", `acme/team/c${number}`)));
  expect((await nameless.json("channels")).channels).toHaveLength(4);
});

test("a home whose path is too long for a socket is shared all the same", async () => {
  const home = join(tempDir(), "deep".repeat(30));
  mkdirSync(home);
  const alice = user("alice", { CONCLAVE_RELAY: (await testRelay()).url }, home);
  const daemon = await alice.daemon();
  expect(await alice.json("channels")).toEqual({ channels: [] });
  await daemon.kill("SIGTERM");
});

test("messages that a killed client never acknowledged stay unread, also across a clean end of the holder", async () => {
  const { channel, bob } = await bobInChannel();
  await sendAll(channel, numbers(5));
  const daemon = await bob.daemon();
  const client = await socketClient(daemon.socket);
  await client.call("channels");
  const { messages } = (await client.call("receive", { channel: CHANNEL })).result;
  expect(texts(messages)).toEqual(numbers(5));
  await client.call("ack", { receipts: [`${messages[0].channelId}:${messages[0].from.id}:${messages[0].id}`] });
  client.socket.destroy();
  await daemon.kill("SIGTERM");

  await channel.send("5");
  expect(await bob.ok("listen", CHANNEL, "--count", "1")).toBe("acme/team/alice: 1");
  expect(texts(await bob.unread(CHANNEL))).toEqual(["2", "3", "4", "5"]);
  expect(await bob.unread()).toEqual([]);
});

test("a closed pipe ends listen quietly, and what was not written stays unread", async () => {
  const { channel, bob } = await bobInChannel();
  const listening = await bob.listening(CHANNEL);
  listening.child.stdout.destroy();
  await sendAll(channel, numbers(3));
  const { code, stderr } = await listening.exited;
  expect([code, complaints(stderr)]).toEqual([0, []]);
  expect(texts(await bob.unread())).toEqual(numbers(3));
});

test("the last messages of a deleted channel can be read, whichever command learns of its end", async () => {
  const { channel, bob } = await bobInChannel();
  await sendAll(channel, numbers(300));
  await channel.delete();
  expect(await bob.json("channels")).toEqual({ channels: [] });
  const { code, stdout, stderr } = await bob.run(["listen", "general", "--json"]);
  expect(texts(jsonLines(stdout))).toEqual(numbers(300));
  expect([code, jsonLines(stderr).at(-1).error.code]).toEqual([9, "closed"]);
});

test("a member who was removed and has joined again reads the messages of both seats, in order", async () => {
  const { channel, bob } = await bobInChannel();
  await channel.send("before");
  await channel.remove("acme/team/bob");
  await channel.send("while out");
  expect(await bob.json("channels")).toEqual({ channels: [] });
  await bob.ok("join", await channel.invite());
  await channel.send("after");
  expect(texts(await bob.unread(CHANNEL))).toEqual(["before", "after"]);
});

test("listen ends when its agent is removed", async () => {
  const { channel, bob } = await bobInChannel();
  const listening = await bob.listening(CHANNEL);
  await channel.remove("acme/team/bob");
  await said(listening, /A moderator removed this agent/);
  expect((await listening.exited).code).toBe(9);
});

test("the socket refuses bad requests and goes on serving", async () => {
  const { channel, bob } = await bobInChannel();
  const daemon = await bob.daemon();
  const client = await socketClient(daemon.socket);
  expect(client.hello).toMatchObject({ event: "hello", version: 1, name: "acme/team/bob", pid: daemon.child.pid });
  for (const [method, params] of [
    ["constructor", {}],
    ["members", { channel: 7 }],
    ["send", { channel: CHANNEL, messages: [{}] }],
    ["send", { channel: CHANNEL, messages: [{ base64: "not base64!!" }] }],
    ["send", { channel: CHANNEL, messages: [{ text: "x", headers: { a: 1 } }] }],
  ]) {
    expect((await client.call(method, params)).error.code, JSON.stringify(params)).toBe("invalid_argument");
  }

  client.socket.write(
    `${JSON.stringify({ id: "wait", method: "receive", params: { timeoutMs: 600_000 } })}\n{"cancel":"wait"}\n`,
  );
  expect(await client.next()).toMatchObject({ id: "wait", error: { code: "aborted" } });
  const bytes = randomBytes(100_000);
  await client.call("send", { channel: CHANNEL, messages: [{ base64: bytes.toString("base64") }] });
  expect(bytes.equals((await take(channel, 1))[0].payload)).toBe(true);
  client.socket.write("{not json\n");
  expect((await client.next()).error.code).toBe("invalid_argument");
  expect((await (await socketClient(daemon.socket)).call("channels")).result.channels).toHaveLength(1);
});
