import { Client as Client2 } from "@modelcontextprotocol/client";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { McpServer as McpServer2 } from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { createAgent, memoryTransport } from "agent-conclave";
import { mcpTransport, serveMcp } from "agent-conclave/mcp";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { run } from "../support/processes.js";
import { call, connected } from "./support.js";

const info = { name: "test", version: "1" };
const said = (value) => ({ content: [{ type: "text", text: JSON.stringify(value) }] });

function agents(...names) {
  const relay = memoryTransport();
  return Promise.all(
    names.map(async (name) => {
      const agent = await createAgent({ name: `acme/team/${name}`, relay });
      onTestFinished(() => agent.close());
      return agent;
    }),
  );
}

async function served(create, options) {
  const [host, alice] = await agents("host", "alice");
  const listener = await host.listen();
  const service = serveMcp(listener, create, options);
  onTestFinished(() => service.close());
  const token = await listener.invite();
  return { alice, service, dial: async () => mcpTransport(await alice.dial(token)) };
}

function whoServer(peer, Server = McpServer) {
  const server = new Server(info);
  server.registerTool("who", {}, (extra) => said({ name: peer?.name, auth: extra.authInfo ?? extra.http?.authInfo }));
  server.registerTool("hang", {}, () => new Promise(() => {}));
  server.registerTool("huge", {}, () => said("x".repeat(64 * 2 ** 20)));
  return server;
}

test.each([
  ["1.x", McpServer, {}],
  ["2.x", McpServer2, {}],
  ["2.x with serveStdio", McpServer2, { serveStdio }],
])("a %s server serves clients of both lines, and knows who calls", async (_, Server, options) => {
  const { alice, dial } = await served((peer) => whoServer(peer, Server), options);
  const negotiating = new Client2(info, { versionNegotiation: { mode: "auto" } });
  for (const client of [new Client(info), new Client2(info), negotiating]) {
    await client.connect(await dial());
    const { name, auth } = JSON.parse((await client.callTool({ name: "who" })).content[0].text);
    expect(name).toBe(alice.name);
    if (!options.serveStdio)
      expect(auth).toMatchObject({ clientId: alice.id, extra: { peer: { name, verified: false } } });
  }
  expect(negotiating.getNegotiatedProtocolVersion()).toBe(options.serveStdio ? "2026-07-28" : "2025-11-25");
});

test("each caller has its own server, which closes with its session, and open calls fail when the service does", async () => {
  const servers = [];
  const { dial, service } = await served(() => servers[servers.push(whoServer()) - 1]);
  const [first, second] = [await connected(await dial()), await connected(await dial())];
  await first.close();
  await expect.poll(() => servers.map((server) => server.isConnected())).toEqual([false, true]);

  const hung = call(second, "hang").catch((error) => error);
  await second.ping();
  await service.close();
  expect(await hung).toMatchObject({ code: -32000, message: expect.stringContaining("closed the session") });
  expect(servers[1].isConnected()).toBe(false);
});

test("a failing factory and the cap refuse one caller each, and an answer that is too large becomes an error", async () => {
  const warnings = [];
  let attempts = 0;
  const create = () => (attempts++ === 0 ? Promise.reject(new Error("hunter2")) : whoServer());
  const { dial } = await served(create, { maxCallers: 1, onWarning: (warning) => warnings.push(warning) });
  await expect(connected(await dial())).rejects.toThrow(/The MCP server could not be set up for this caller\.$/);
  await expect.poll(() => warnings[0]?.cause.message).toBe("hunter2");

  const client = await connected(await dial());
  await expect(connected(await dial())).rejects.toThrow("limit of 1 callers");
  await expect(call(client, "huge")).rejects.toThrow("exceeds 64 MiB");
  expect(await client.ping()).toEqual({});
});

test("under serveStdio too, a failing factory runs once, and its caller is told and gives up its place", async () => {
  const warnings = [];
  let attempts = 0;
  const create = () => (attempts++ === 0 ? Promise.reject(new Error("hunter2")) : whoServer(undefined, McpServer2));
  const { dial } = await served(create, { serveStdio, maxCallers: 1, onWarning: (each) => warnings.push(each) });
  const negotiating = new Client2(info, { versionNegotiation: { mode: "auto" } });
  await expect(negotiating.connect(await dial())).rejects.toThrow("could not be set up for this caller");
  await expect.poll(() => warnings.map(({ cause }) => cause.message)).toEqual(["hunter2"]);
  expect(attempts).toBe(1);
  expect(await (await connected(await dial())).ping()).toEqual({});
});

test.each([
  ["1.x", (client, onprogress) => client.callTool({ name: "steps" }, undefined, { onprogress }), Client],
  ["2.x", (client, onprogress) => client.callTool({ name: "steps" }, { onprogress }), Client2],
])("a %s client hears progress that arrives together with the answer", async (_, callTool, AnyClient) => {
  const { dial } = await served(() => {
    const server = whoServer();
    server.registerTool("steps", {}, ({ _meta: { progressToken }, sendNotification }) => {
      for (const progress of [1, 2, 3]) {
        void sendNotification({ method: "notifications/progress", params: { progressToken, progress } });
      }
      return said("done");
    });
    return server;
  });
  const [client, heard] = [new AnyClient(info), []];
  await client.connect(await dial());
  await callTool(client, ({ progress }) => heard.push(progress));
  expect(heard).toEqual([1, 2, 3]);
});

test("a member who joins a channel of two cannot become the peer by speaking first, or end it by leaving", async () => {
  const [host, alice, bob] = await agents("host", "alice", "bob");
  const channel = await host.create("acme/team/tools");
  const joined = await alice.join(await channel.invite());
  const server = whoServer();
  const errors = [];
  server.server.onerror = (error) => errors.push(error.message);
  await server.connect(mcpTransport(channel));
  const transport = mcpTransport(joined);

  const third = await bob.join(await channel.invite());
  await third.send({ protocol: "mcp", payload: '{"jsonrpc":"2.0","method":"notifications/initialized"}' });
  await channel.remove(bob.id);
  await joined.sync();
  await joined.receive({ timeoutMs: 60_000 });
  expect(JSON.parse(await call(await connected(transport), "who")).auth.clientId).toBe(alice.id);
  expect(errors).toEqual([expect.stringContaining("with another member")]);
});

test("a channel of two carries MCP past other traffic and junk, until the peer is gone", async () => {
  const [host, alice, bob] = await agents("host", "alice", "bob");
  const channel = await host.create("acme/team/tools");
  const joined = await alice.join(await channel.invite());
  await whoServer().connect(mcpTransport(channel));
  const client = await connected(mcpTransport(joined));
  const errors = [];
  client.onerror = (error) => errors.push(error.message);
  await channel.send("chatter");
  await channel.send({ protocol: "mcp", payload: "{" });
  expect(JSON.parse(await call(client, "who")).auth.clientId).toBe(alice.id);
  expect(errors).toEqual([expect.stringContaining("not JSON-RPC")]);

  const hung = call(client, "hang").catch((error) => error);
  const third = await bob.join(await channel.invite());
  expect(() => mcpTransport(third)).toThrow("between two members");
  await third.send({ protocol: "mcp", payload: '{"jsonrpc":"2.0","id":2,"result":{"content":[]}}' });
  await expect.poll(() => errors[1]).toContain("with another member");
  await channel.remove(alice.id);
  expect((await hung).message).toContain("removed from the channel");
});

test("any messages travel as envelopes tagged mcp, and arrive unchanged and in order", async () => {
  const [host, alice] = await agents("host", "alice");
  const listener = await host.listen();
  const [dialled, { value: accepted }] = await Promise.all([
    listener.invite().then((token) => alice.dial(token)),
    listener[Symbol.asyncIterator]().next(),
  ]);
  const [sender, receiver] = [mcpTransport(dialled), mcpTransport(accepted)];
  await sender.start();
  await sender.send({ jsonrpc: "2.0", method: "first" });
  expect(await accepted.receive({ timeoutMs: 60_000 })).toMatchObject([
    { protocol: "mcp", contentType: "application/json" },
  ]);

  const shape = {
    jsonrpc: fc.constant("2.0"),
    id: fc.oneof(fc.nat(), fc.string()),
    method: fc.string(),
    params: fc.jsonValue(),
  };
  const sent = fc.sample(fc.record(shape, { requiredKeys: ["jsonrpc", "method"] }), { seed: 6, numRuns: 300 });
  await Promise.all(sent.map((message) => sender.send(message)));
  const received = [];
  let closes = 0;
  receiver.onmessage = (message) => received.push(JSON.stringify(message));
  receiver.onclose = () => closes++;
  await receiver.start();
  await sender.close();
  await expect.poll(() => closes).toBe(1);
  await receiver.close();
  expect([received, closes]).toEqual([sent.map((message) => JSON.stringify(message)), 1]);
  await expect(receiver.send({ jsonrpc: "2.0", method: "late" })).rejects.toMatchObject({ code: "closed" });
});

test("the types fit both lines of the SDK", async () => {
  const flags = "--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --target esnext --types node";
  const { code, stdout } = await run("node_modules/typescript/bin/tsc", [...flags.split(" "), "test/mcp/sdk-types.ts"]);
  expect([stdout, code]).toEqual(["", 0]);
});
