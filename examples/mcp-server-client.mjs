// An MCP server and an MCP client, both from the official SDK, over an encrypted session.
// To run it on NATS, change the address and nothing else: CONCLAVE_RELAY=nats://127.0.0.1:4222
import assert from "node:assert/strict";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { createAgent } from "agent-conclave";
import { mcpTransport, serveMcp } from "agent-conclave/mcp";
import { startRelay } from "agent-conclave/relay";
import { z } from "zod";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;

// The serving side opens no port. Each caller gets a server of its own.
const host = await createAgent({ name: "acme/tools/calculator", relay });
const listener = await host.listen();
const service = serveMcp(listener, (peer) => {
  const server = new McpServer({ name: "calculator", version: "1.0.0" });
  server.registerTool("add", { inputSchema: { a: z.number(), b: z.number() } }, ({ a, b }) => ({
    content: [{ type: "text", text: `${a + b}, for ${peer.name}` }],
  }));
  return server;
});
const token = await listener.invite();

// The calling side needs only the token.
const assistant = await createAgent({ name: "acme/team/assistant", relay });
const client = new Client({ name: "assistant", version: "1.0.0" });
await client.connect(mcpTransport(await assistant.dial(token)));

const { content } = await client.callTool({ name: "add", arguments: { a: 2, b: 40 } });
console.log(content[0].text);
assert.equal(content[0].text, "42, for acme/team/assistant");

await client.close();
await service.close();
await Promise.all([assistant.close(), host.close()]);
await ownRelay?.close();
