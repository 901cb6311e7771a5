// Two MAP agents meet at the official server, and one answers the other. Needs @multi-agent-protocol/sdk.
import assert from "node:assert/strict";
import { AgentConnection } from "@multi-agent-protocol/sdk";
import { MAPServer } from "@multi-agent-protocol/sdk/server";
import { createAgent } from "agent-conclave";
import { mapStream, serveMap } from "agent-conclave/map";
import { startRelay } from "agent-conclave/relay";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;
const agents = await Promise.all(
  ["hub", "asker", "adder"].map((app) => createAgent({ name: `acme/math/${app}`, relay })),
);

const listener = await agents[0].listen();
const service = serveMap(listener, new MAPServer());
const token = await listener.invite();

const asker = new AgentConnection(mapStream(await agents[1].dial(token)), { name: "asker" });
const adder = new AgentConnection(mapStream(await agents[2].dial(token)), { name: "adder" });
await Promise.all([asker.connect(), adder.connect()]);

// The SDK reads nothing while a handler runs, so the handler must not await its reply.
const replied = new Promise((resolve) =>
  adder.onMessage((message) => resolve(adder.reply(message, message.payload.a + message.payload.b))),
);
const answer = new Promise((resolve) => asker.onMessage(resolve));
await asker.sendToAgent(adder.agentId, { a: 2, b: 3 });
await replied;
console.log((await answer).payload);
assert.equal((await answer).payload, 5);

await Promise.all([asker.disconnect(), adder.disconnect()]);
await service.close();
await Promise.all(agents.map((agent) => agent.close()));
await ownRelay?.close();
