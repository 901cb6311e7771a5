import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { mcpTransport } from "agent-conclave/mcp";
import { createSlimAgent } from "agent-conclave/slim";
import { expect, onTestFinished, test, vi } from "vitest";
import { sharedSecretTokens } from "../../src/slim/tokens.js";
import { CA, certify, keyPair } from "../identity/support.js";
import { freePort } from "../programs/free-port.mjs";
import { built, run, tempDir } from "../support/processes.js";
import { accept, first, heard, IMPATIENT, named, names, ROOM, SECRET, startNetwork, watch } from "./network.js";
import { startProxy } from "./proxy.js";

function fake(...toFake) {
  vi.useFakeTimers({ toFake, now: Date.now(), shouldAdvanceTime: toFake.includes("Date") });
  onTestFinished(() => void vi.useRealTimers());
}

test.each([
  [{ name: "alice" }, "three parts"],
  [{ name: "acme/a:b/c" }, "colon"],
  [{ node: "grpc://127.0.0.1:0" }, "node must be"],
  [{ node: "http://user:hunter2@127.0.0.1:0" }, "node must be"],
  [{ tls: { ca: "x" } }, "https://"],
  [{ node: "https://127.0.0.1:0", tls: { ca: "ca.pem" } }, "not a path"],
  [{ identity: undefined }, "either"],
  [{ identity: { ...SECRET, jwt: {} } }, "either"],
  [{ identity: { sharedSecret: "hunter2" } }, "32 bytes"],
  [{ identity: { jwt: { algorithm: "none", key: "hunter2" } } }, "jwt.algorithm"],
  [{ identity: { jwt: { algorithm: "ES256", key: "hunter2" } } }, "PEM"],
  [{ identity: { jwt: { algorithm: "RS256", key: keyPair().key } } }, "not a key for RS256"],
  [{ retryIntervalMs: 0 }, "retryIntervalMs"],
  [{ connectTimeoutMs: Number.NaN }, "connectTimeoutMs"],
])("bad options are refused before connecting (%#)", async (options, text) => {
  const node = `unix://${join(tempDir(), "none.sock")}`;
  const error = await createSlimAgent({ name: named("us"), node, identity: SECRET, ...options }).catch((each) => each);
  expect(error).toMatchObject({ code: "invalid_argument", message: expect.stringContaining(text) });
  expect(error.message).not.toContain("hunter2");
});

test("a node that is not there gives unavailable, and the wait can be aborted", async () => {
  const options = { name: named("us"), node: `unix://${join(tempDir(), "none.sock")}`, identity: SECRET };
  await expect(createSlimAgent({ ...options, connectTimeoutMs: 100 })).rejects.toMatchObject({ code: "unavailable" });
  await expect(createSlimAgent({ ...options, signal: AbortSignal.timeout(20) })).rejects.toMatchObject({
    code: "aborted",
  });
});

test("a node is reached over TCP", async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const network = await startNetwork({ address, url: `http://${address}` });
  const peer = await network.official("peer");
  await (await (await network.ours("us")).dial(peer.name)).send("hello");
  await heard(peer, ["hello"]);
});

test("a node is reached over TLS, if its certificate is trusted", async () => {
  const authority = certify(CA);
  const server = certify(["subjectAltName=DNS:localhost", "basicConstraints=critical,CA:FALSE"], { issuer: authority });
  const port = await freePort();
  const tls = { cert: server.certificate, key: server.key };
  const network = await startNetwork({ address: `127.0.0.1:${port}`, url: `https://localhost:${port}`, tls });
  const trusting = { tls: { ca: authority.certificate } };
  const [alice, bob] = [await network.ours("alice", trusting), await network.ours("bob", trusting)];
  await bob.listen();
  expect((await alice.dial(bob.name)).peer.id).toBe(bob.id);
  await expect(network.ours("carol", { connectTimeoutMs: 500 })).rejects.toMatchObject({ code: "unavailable" });
});

test("between our agents, tags and ids survive, and reading follows the rules of a channel", async () => {
  const network = await startNetwork();
  const [alice, bob] = [await network.ours("alice"), await network.ours("bob", { protocol: "a2a" })];
  const group = await alice.create(ROOM);
  await expect(alice.create(ROOM)).rejects.toMatchObject({ code: "name_taken" });
  const [, joined] = await Promise.all([group.add(bob.name), accept(bob)]);
  expect(joined).toMatchObject({ id: group.id, name: ROOM, epoch: 1 });
  expect(joined.members()).toEqual(group.members());
  await group.add(bob.name);
  expect(group.epoch).toBe(1);

  const { id } = await group.send({ protocol: "custom", headers: { a: "b" }, payload: Uint8Array.of(0, 255) });
  await Promise.all([group.send("bare", { id: "x" }), group.send("bare", { id: "x" })]);
  await group.send("last");
  expect(await first(joined.messages())).toMatchObject({
    id,
    protocol: "custom",
    headers: { a: "b" },
    from: { id: alice.id },
  });
  expect((await joined.receive({ max: 1 })).map(({ protocol }) => protocol)).toEqual(["a2a"]);
  expect((await joined.receive()).map((message) => message.text())).toEqual(["last"]);
  expect(await joined.receive({ timeoutMs: 0 })).toEqual([]);

  const reading = joined.messages()[Symbol.asyncIterator]();
  const next = reading.next();
  await expect(joined.receive()).rejects.toMatchObject({ code: "invalid_argument" });
  await reading.return();
  expect((await next).done).toBe(true);
  const reserved = { protocol: "slim", headers: { PUBLISH_TO: "TRUE" }, payload: "" };
  await expect(group.send(reserved)).rejects.toMatchObject({ code: "invalid_argument" });
  await expect(group.remove(named("nobody"))).rejects.toMatchObject({ code: "not_found" });

  const unread = group.send("sent before the end");
  await Promise.all([group.delete(), unread]);
  const left = [];
  for await (const message of joined.messages()) left.push(message.text());
  expect(left).toEqual(["sent before the end"]);
});

test("invitations and dials can be declined, and made again", async () => {
  const network = await startNetwork();
  const [alice, bob, eve] = [await network.ours("alice"), await network.ours("bob"), await network.ours("eve")];
  const group = await alice.create(ROOM);
  const adding = expect(group.add(bob.name)).rejects.toMatchObject({ code: "declined" });
  await (await first(bob.invitations())).decline();
  await adding;
  await Promise.all([group.add(bob.name), accept(bob)]);

  const early = alice.dial(bob.name);
  const listener = await bob.listen({ allow: ["acme/*/ali*"] });
  await expect(bob.listen()).rejects.toMatchObject({ code: "name_taken" });
  await expect(eve.dial(bob.name)).rejects.toMatchObject({ code: "declined" });
  await early;
  expect((await first(listener)).peer.name).toBe(alice.name);
});

test("an official moderator goes on after we declined", async () => {
  const network = await startNetwork();
  const [moderator, other] = [await network.official("moderator"), await network.official("other")];
  const agent = await network.ours("us");
  await moderator.create({ retry: IMPATIENT });
  const inviting = expect(moderator.invite(agent.name)).rejects.toThrow();
  await (await first(agent.invitations())).decline();
  await inviting;
  await moderator.invite(other.name);
  expect(await moderator.members()).toEqual([moderator.name, other.name]);
});

test("heartbeats keep a session open; without them its peer is lost, and a member's name can be given anew", async () => {
  const network = await startNetwork();
  const proxy = await startProxy(network.url);
  fake("setInterval", "clearInterval");
  const [alice, bob] = [await network.ours("alice"), await network.ours("bob", { node: proxy.url })];
  const group = await alice.create(ROOM);
  await Promise.all([group.add(bob.name), accept(bob)]);
  const listener = await bob.listen();
  const [dialled, taken] = await Promise.all([alice.dial(bob.name), first(listener)]);
  const seen = watch(dialled);
  let beats = 0;
  proxy.drop = ({ direction, type }) => {
    if (direction === "out" && type === "HEARTBEAT") beats++;
  };
  const probe = await network.ours("probe");
  await alice.listen();
  for (let beat = 0; beat < 6; beat++) {
    vi.advanceTimersByTime(10_000);
    while (beats < 2 * (beat + 1)) await setTimeout(5);
    // A round trip through the node, so that the heartbeats have arrived.
    await (await probe.dial(alice.name)).close();
  }
  await taken.send("still here");
  expect(seen.closed).toBeUndefined();

  proxy.drop = () => true;
  vi.advanceTimersByTime(40_000);
  expect(seen.closed).toBe("peer_lost");
  await bob.close();
  const restarted = await network.ours("bob");
  await Promise.all([group.add(bob.name), accept(restarted)]);
  expect(group.members().map(({ id }) => id)).toEqual([alice.id, restarted.id]);
});

test("an expired token is refused, but a member whose first token has expired stays welcome", async () => {
  const network = await startNetwork();
  const [alice, bob, carol] = [await network.ours("alice"), await network.ours("bob"), await network.ours("carol")];
  const group = await alice.create(ROOM);
  await Promise.all([group.add(bob.name), accept(bob)]);
  const tokens = sharedSecretTokens(SECRET.sharedSecret, { subject: "s", publicKey: new Uint8Array(65) });
  const old = await tokens.issue();
  fake("Date");
  vi.setSystemTime(Date.now() + 2 * 3_600_000);
  await expect(tokens.verify(old)).rejects.toMatchObject({ code: "untrusted", message: "its token has expired" });
  const [, joined] = await Promise.all([group.add(carol.name), accept(carol)]);
  expect(names(joined)).toEqual([alice.name, bob.name, carol.name]);
});

test("an MCP client calls an MCP server over a SLIM session", async () => {
  const network = await startNetwork();
  const [caller, host] = [await network.ours("caller"), await network.ours("host")];
  const listener = await host.listen();
  const [dialled, taken] = await Promise.all([caller.dial(host.name), first(listener)]);
  const server = new McpServer({ name: "test", version: "1" });
  server.registerTool("greet", {}, () => ({ content: [{ type: "text", text: "hello over SLIM" }] }));
  await server.connect(mcpTransport(taken));
  const client = new Client({ name: "test", version: "1" });
  await client.connect(mcpTransport(dialled));
  expect((await client.callTool({ name: "greet" })).content).toEqual([{ type: "text", text: "hello over SLIM" }]);
  await client.close();
  await expect.poll(() => server.isConnected()).toBe(false);
});

test("closing ends the agent's groups, rejects waiting calls and leaves nothing running", async () => {
  const network = await startNetwork();
  const peer = await network.official("peer");
  const result = await run(built("test/programs/slim-close.mjs"), [network.url, SECRET.sharedSecret, peer.name]);
  expect(result).toMatchObject({ code: 0, stdout: "closed,closed,closed\n", stderr: "" });
  await expect.poll(() => peer.ended).toBe(true);
});
