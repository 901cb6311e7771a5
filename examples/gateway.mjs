// An ACP agent appears as a tool to the official MCP client, with its reports as progress.
import assert from "node:assert/strict";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { createAgent } from "agent-conclave";
import { serveAcp } from "agent-conclave/acp";
import { gateway } from "agent-conclave/bridge";
import { mcpTransport } from "agent-conclave/mcp";
import { startRelay } from "agent-conclave/relay";

const ownRelay = process.env.CONCLAVE_RELAY ? undefined : await startRelay({ port: 0 });
const relay = process.env.CONCLAVE_RELAY || ownRelay.url;
const [crier, middle, host] = await Promise.all(
  ["crier", "gateway", "host"].map((app) => createAgent({ name: `acme/town/${app}`, relay })),
);

const acpListener = await crier.listen();
const service = serveAcp(acpListener, {
  name: "shout",
  description: "Says it louder.",
  async *run([message], { report }) {
    report({ message: "Taking a breath." });
    yield message.parts[0].content.toUpperCase();
  },
});

const mcpListener = await middle.listen();
const tools = await gateway({
  from: { protocol: "mcp", listener: mcpListener },
  to: { protocol: "acp", agent: middle, target: await acpListener.invite() },
});

const client = new Client({ name: "host", version: "1" });
await client.connect(mcpTransport(await host.dial(await mcpListener.invite())));
const result = await client.callTool({ name: "shout", arguments: { message: "hear ye" } }, undefined, {
  onprogress: ({ message }) => console.log("progress:", message),
});
console.log("result:", result.content[0].text);
assert.equal(result.content[0].text, "HEAR YE");

await client.close();
await tools.close();
await service.close();
await Promise.all([crier.close(), middle.close(), host.close()]);
await ownRelay?.close();
