// One agent uses the tools of two MCP servers. Each session has its own keys, and both share one relay connection.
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

/** Starts an agent that offers one tool, which looks a part up in a table. */
async function offer(tool, table) {
  const agent = await createAgent({ name: `acme/tools/${tool}`, relay });
  const listener = await agent.listen();
  const service = serveMcp(listener, () => {
    const server = new McpServer({ name: tool, version: "1.0.0" });
    server.registerTool(tool, { inputSchema: { part: z.enum(Object.keys(table)) } }, ({ part }) => ({
      content: [{ type: "text", text: table[part] }],
    }));
    return server;
  });
  return { token: await listener.invite(), close: () => service.close().then(() => agent.close()) };
}

const servers = [await offer("stock", { bolt: "120 in stock" }), await offer("price", { bolt: "4 cents each" })];

const buyer = await createAgent({ name: "acme/team/buyer", relay });
const clientFor = new Map();
for (const { token } of servers) {
  const client = new Client({ name: "buyer", version: "1.0.0" });
  await client.connect(mcpTransport(await buyer.dial(token)));
  for (const { name } of (await client.listTools()).tools) clientFor.set(name, client);
}

const answers = await Promise.all(
  [...clientFor].map(async ([name, client]) => {
    const { content } = await client.callTool({ name, arguments: { part: "bolt" } });
    return `${name}: ${content[0].text}`;
  }),
);
console.log(answers.join("\n"));
assert.deepEqual(answers, ["stock: 120 in stock", "price: 4 cents each"]);

await Promise.all([...clientFor.values()].map((client) => client.close()));
await Promise.all([buyer, ...servers].map((each) => each.close()));
await ownRelay?.close();
