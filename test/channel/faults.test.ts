import { readdirSync, readFileSync, statSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { createAgent, memoryTransport } from "agent-conclave";
import { expect, test, vi } from "vitest";
import { ConclaveError } from "../../src/core/errors.js";
import { agent, CHANNEL, drain, expectHealthy, failure, group, take, texts } from "../support/agents.js";
import { insider } from "../support/insider.js";
import { built, run, tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";
import { skipAhead } from "./clock.js";

const numbers = (count) => Array.from({ length: count }, (_, index) => `${index}`);
const filesOf = (dir) => Buffer.concat(readdirSync(dir).map((name) => readFileSync(join(dir, name))));

/** Alice and Bob, of whom `name` reaches the relay through a proxy. */
async function throughProxy(name, relayOptions) {
  const relay = await testRelay(relayOptions);
  const proxy = await startProxy(relay.url);
  return {
    proxy,
    ...(await group(relay.url, ["alice", "bob"], { options: (each) => each === name && { relay: proxy.url } })),
  };
}

test("a send while the relay is out of reach stays pending, and resolves once it has landed", async () => {
  const { proxy, agents, channels } = await throughProxy("alice");
  const statuses = [];
  agents[0].on("status", (status) => statuses.push(status));
  proxy.down();
  const settled = vi.fn();
  const sending = channels[0].send("patient").then(settled);
  await expect.poll(() => statuses).toEqual(["reconnecting"]);
  expect(await drain(channels[1])).toEqual([]);
  expect(settled).not.toHaveBeenCalled();
  proxy.restore();
  await sending;
  expect(await drain(channels[1])).toEqual(["patient"]);
  await agents[0].close();
  expect(statuses).toEqual(["reconnecting", "connected", "closed"]);
});

test("a member that is cut off, and cut again and again while it catches up, gets everything on one iterator", async () => {
  const { proxy, channels } = await throughProxy("bob");
  const iterator = channels[1].messages()[Symbol.asyncIterator]();
  const first = iterator.next();
  proxy.down();
  for (let round = 0; round < 3; round++) {
    await Promise.all(numbers(500).map((n) => channels[0].send(`${round * 500 + Number(n)}`.padEnd(4000))));
    await channels[0].rotate();
  }
  const before = proxy.counts.connections;
  proxy.restore();
  proxy.cutAfter(1_500_000);
  const read = [(await first).value.text().trim()];
  while (read.length < 1500) read.push((await iterator.next()).value.text().trim());
  expect(read).toEqual(numbers(1500));
  expect(proxy.counts.connections - before).toBeGreaterThan(3);
  await expectHealthy(channels);
});

test("a record that the relay lost is sent again, though the relay refuses for a while to tell its head", async () => {
  const { channels } = await group(memoryTransport(), ["alice", "bob"]);
  const { log } = insider(channels[0]).host;
  vi.spyOn(log, "append").mockResolvedValueOnce(undefined);
  const head = vi.spyOn(log, "head").mockRejectedValueOnce(new ConclaveError("overloaded", "Try again."));
  await channels[0].send("lost at first");
  expect(head.mock.calls.length).toBeGreaterThan(1);
  expect(await drain(channels[1])).toEqual(["lost at first"]);
});

test("a full relay refuses sends, and the channel works again once there is room", async () => {
  const { url } = await testRelay({ maxBytes: 1_000_000, retentionSeconds: 600 });
  const { channels } = await group(url, ["alice", "bob"]);
  const results = await Promise.allSettled(numbers(20).map((n) => channels[0].send(n.padEnd(100_000))));
  const stored = results.filter(({ status }) => status === "fulfilled").length;
  expect(results.slice(stored).map(({ reason }) => reason.code)).toEqual(Array(20 - stored).fill("overloaded"));
  expect(stored).toBeLessThan(20);
  expect((await drain(channels[1])).map((text) => text.trim())).toEqual(numbers(stored));
  skipAhead(601);
  await expect.poll(() => channels[0].send("x".repeat(900_000)).then(Boolean, () => false)).toBe(true);
  expect((await take(channels[1], 1))[0].payload).toHaveLength(900_000);
  await expectHealthy(channels);
});

test("while the disk is full nothing leaves or is acknowledged, and afterwards nothing is missing", async () => {
  const { agents, channels } = await group(memoryTransport(), ["alice", "bob"], {
    options: () => ({ dataDir: tempDir() }),
  });
  const full = vi.spyOn(insider(channels[1]).host.store, "write").mockImplementation(() => {
    throw new ConclaveError("storage", "The disk is full.");
  });
  await expect(channels[1].send("in doubt")).rejects.toEqual(failure("storage"));
  await channels[0].send("while it was full");
  expect(await drain(channels[0])).toEqual([]);
  expect(await channels[1].receive({ timeoutMs: 0 })).toEqual([]);
  await expect(channels[1].rotate()).rejects.toEqual(failure("storage"));
  expect(agents[1].warnings).toEqual([failure("storage")]);
  full.mockRestore();
  expect(await texts(channels[1], 1)).toEqual(["while it was full"]);
  await expectHealthy(channels);
});

test("closing with a dead relay and 100 calls in flight rejects them, and the process exits by itself", async () => {
  const { code, stdout, stderr } = await run(built("test/programs/close-in-flight.mjs"));
  expect({ code, stderr, stdout }).toEqual({ code: 0, stderr: "", stdout: '{"closed":100}\n' });
});

test("a wrong address, name or option gets a clear error, and the agent goes on working", async () => {
  const silent = createServer((socket) => socket.destroy());
  await new Promise((resolve) => silent.listen(0, "127.0.0.1", resolve));
  const relay = `grpc://127.0.0.1:${silent.address().port}`;
  const dataDir = tempDir();
  const error = await createAgent({ name: "a/b/c", relay, dataDir, connectTimeoutMs: 300 }).catch((caught) => caught);
  silent.close();
  expect(error).toEqual(failure("unavailable"));
  expect(error.message).toContain(relay);
  const transport = memoryTransport();
  // The failed try has not tied the folder to its name. One that succeeds does.
  await (await createAgent({ name: "x/y/z", relay: transport, dataDir })).close();
  const wrong = [{ relay: "http://127.0.0.1" }, { name: "d/e/f" }, { rotateAfterSeconds: 0 }, { identity: "secret" }];
  for (const options of wrong) {
    await expect(createAgent({ name: "x/y/z", relay: transport, dataDir, ...options })).rejects.toEqual(
      failure("invalid_argument"),
    );
  }

  const { agents, channels } = await group(transport, ["alice", "bob"]);
  const names = ["", "a/b", "a/b/c/d", "a//c", "a/b/c d", "a/b/\u202ec", "a/b/\u001b[2J", `a/b/${"é".repeat(65)}`, 7];
  for (const name of names) {
    const refusal = await agents[0].create(name).catch((caught) => caught);
    expect(refusal).toEqual(failure("invalid_argument"));
    expect(refusal.message).not.toMatch(/\p{Cc}|\p{Cf}/u);
    await expect(createAgent({ name, relay: transport })).rejects.toEqual(failure("invalid_argument"));
  }
  await expect(agents[0].create(CHANNEL)).rejects.toEqual(failure("name_taken"));
  expect((await agents[0].create("a/b/e\u0301")).name).toBe("a/b/é");
  expect(agents[0].channel("a/b/e\u0301").name).toBe("a/b/é");
  await expectHealthy(channels);
});

test("the relay's files hold no payload, protocol tag, header, channel name or agent name", async () => {
  const dataDir = tempDir();
  const relay = await testRelay({ dataDir });
  const { agents, channels } = await group(relay.url, ["alice", "robert", "carol"]);
  await channels[0].send({ protocol: "x-secret-tag", headers: { "x-subject": "merger" }, payload: "attack at dawn" });
  const { stamp } = insider(channels[0]).state.epoch;
  await insider(channels[1]).append(await insider(channels[1]).plea());
  await expect.poll(() => channels[1].events).toEqual([["healed", "acme/team/robert"]]);
  await channels[0].remove(agents[2].id);
  await expect((await agent("alice", relay.url)).join(await channels[0].invite())).rejects.toEqual(
    failure("name_taken"),
  );
  const files = filesOf(dataDir);
  const keys = channels.map((channel) => Buffer.from(insider(channel).host.keys.publicKey));
  const words = [
    "attack at dawn",
    "x-secret-tag",
    "x-subject",
    "merger",
    "general",
    "acme/",
    "alice",
    "robert",
    "carol",
  ];
  for (const secret of [...words, ...keys, agents[0].id]) expect(files.includes(secret), String(secret)).toBe(false);
  // The search does find what the relay is meant to hold.
  expect(files.includes(Buffer.from(stamp))).toBe(true);
});

test.each([undefined, "correct horse battery"])(
  "with passphrase %s, spent keys and handled messages are erased",
  async (passphrase) => {
    const relay = memoryTransport();
    const dataDir = join(tempDir(), "bob");
    const options = (name) => name === "bob" && { dataDir, passphrase };
    const { agents, channels } = await group(relay, ["alice", "bob"], { options });
    const { store } = insider(channels[1]).host;
    const secrets = () => store.scan("c/").filter(([key]) => key.includes("/key/slot/"));
    await channels[0].send("handled and small");
    await channels[0].send("handled and large ".repeat(50_000));
    await take(channels[1], 2);
    const spent = secrets().map(([, value]) => Buffer.from(value).subarray(-24));
    await channels[0].rotate();
    await channels[0].send("not read yet");
    await channels[1].sync();
    await agents[1].close();

    const files = filesOf(dataDir);
    expect(spent.length).toBeGreaterThan(0);
    for (const gone of ["handled and", ...spent]) expect(files.includes(gone)).toBe(false);
    expect(["not read yet", "acme/team"].map((text) => files.includes(text))).toEqual([!passphrase, !passphrase]);
    expect(
      [dataDir, ...readdirSync(dataDir).map((name) => join(dataDir, name))].map((path) => statSync(path).mode & 0o077),
    ).not.toContainEqual(expect.toSatisfy((bits) => bits !== 0));
    await expect(agent("bob", relay, { dataDir, passphrase: "wrong" })).rejects.toThrow(/passphrase/);
    const back = await agent("bob", relay, { dataDir, passphrase });
    await expect(agent("bob", relay, { dataDir, passphrase })).rejects.toEqual(failure("locked"));
    expect(await drain(back.channel(CHANNEL))).toEqual(["not read yet"]);

    await back.channel(CHANNEL).leave();
    await back.close();
    expect(filesOf(dataDir).includes(CHANNEL)).toBe(false);
  },
);
