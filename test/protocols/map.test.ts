import { AgentConnection, ClientConnection } from "@multi-agent-protocol/sdk";
import { MAPServer } from "@multi-agent-protocol/sdk/server";
import { mapStream, serveMap } from "agent-conclave/map";
import { expect, test } from "vitest";
import { failure } from "../support/agents.js";
import { testRelay } from "../support/relays.js";
import { closing, listening } from "./fixtures.js";

const capabilityDescriptor = {
  id: "adder",
  version: "1.0.0",
  name: "Adder",
  description: "Adds numbers.",
  capabilities: [{ id: "math:add", version: "1.0.0", description: "Adds.", interfaces: [] }],
};

async function served(options, relay) {
  const { listener, token, caller } = await listening(relay);
  const server = new MAPServer({ additionalHandlers: { "x/whoami": async (_, ctx) => ctx.session.metadata.peer } });
  closing(serveMap(listener, server, options));
  return { server, dial: async (name) => (await caller(name)).dial(token) };
}

test("register with a descriptor, list, send and subscribe", async () => {
  const role = (peer) => (peer.name.endsWith("console") ? "client" : "agent");
  const { server, dial } = await served({ role }, (await testRelay()).url);
  const client = new ClientConnection(mapStream(await dial("console")), { name: "console" });
  await client.connect();
  const events = [];
  (await client.subscribe({ eventTypes: ["message.sent"] })).on("event", (event) => events.push(event));

  const worker = new AgentConnection(mapStream(await dial("worker")), { name: "worker" });
  const received = [];
  worker.onMessage((message) => void received.push(message.payload));
  await worker.connectOnly();
  const { agent } = await worker.callExtension("map/agents/register", { name: "worker", capabilityDescriptor });
  expect((await client.listAgents()).agents).toMatchObject([{ id: agent.id, capabilityDescriptor }]);
  expect(await worker.callExtension("x/whoami", {})).toMatchObject({ name: "acme/team/worker" });
  expect([...server.connections.values()].map(({ session }) => session.role)).toEqual(["client", "agent"]);

  // Answers and events overlap on the client's stream, which the stock server does not survive.
  const numbers = Array.from({ length: 300 }, (_, n) => n);
  await Promise.all(numbers.map((n) => client.send({ agent: agent.id }, n)));
  await expect.poll(() => received).toEqual(numbers);
  await expect.poll(() => events.map(({ data }) => data.message.payload)).toEqual(numbers);

  await worker.disconnect();
  await expect.poll(() => server.connections.size).toBe(1);
});

test("agents that use connect() answer each other", async () => {
  const { dial } = await served();
  const [asker, adder] = await Promise.all(
    ["asker", "adder"].map(async (name) => new AgentConnection(mapStream(await dial(name)), { name })),
  );
  await Promise.all([asker.connect(), adder.connect()]);
  // The SDK reads nothing while a handler runs, so the handler must not await the reply.
  adder.onMessage((message) => void adder.reply(message, message.payload[0] + message.payload[1]));
  const answer = new Promise((resolve) => asker.onMessage(resolve));
  await asker.sendToAgent(adder.agentId, [2, 3]);
  expect((await answer).payload).toBe(5);
});

test("a caller past the limit is closed, and the others go on", async () => {
  const warnings = [];
  const { dial } = await served({ maxCallers: 1, onWarning: (warning) => warnings.push(warning) });
  const first = new ClientConnection(mapStream(await dial("first")));
  await first.connect();
  expect(
    (
      await mapStream(await dial("second"))
        .readable.getReader()
        .read()
    ).done,
  ).toBe(true);
  await expect.poll(() => warnings).toEqual([failure("overloaded")]);
  expect((await first.listAgents()).agents).toEqual([]);
});

test("a lost caller is forgotten, and a message that reaches nobody is reported", async () => {
  const warnings = [];
  const { server, dial } = await served({ onWarning: (warning) => warnings.push(warning.message) });
  const session = await dial("worker");
  const worker = new AgentConnection(mapStream(session), { name: "worker" });
  const { agent } = await worker.connect();
  await worker.subscribe({ eventTypes: ["message.sent"] });
  await session.close();
  await expect.poll(() => [server.agents.list(), server.sessions.list()]).toEqual([[], []]);
  expect(server.subscriptions.match({ type: "message.sent" })).toEqual([]);

  const client = new ClientConnection(mapStream(await dial("console")));
  await client.connect();
  await client.send({ agent: agent.id }, "too late");
  await client.send({ broadcast: true }, "for all");
  expect(warnings).toEqual([expect.stringContaining(agent.id), expect.stringContaining('"*"')]);
});

test("a peer that leaves 64 MiB unread loses its session", async () => {
  const { listener, token, caller } = await listening();
  const [session, { value: accepted }] = await Promise.all([
    (await caller()).dial(token),
    listener[Symbol.asyncIterator]().next(),
  ]);
  const warnings = [];
  const { writable } = mapStream(session, { onWarning: (warning) => warnings.push(warning) });
  const event = { jsonrpc: "2.0", method: "map/event", params: "x".repeat(4 * 1024 * 1024) };
  const writes = Array.from({ length: 20 }, () => writable.getWriter().write(event));
  expect(warnings).toEqual([failure("overloaded")]);
  await accepted.close();
  await Promise.all(writes);
});
