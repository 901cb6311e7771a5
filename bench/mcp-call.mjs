// The time of one MCP tool call over a Conclave session, beside the official SDK's Streamable HTTP on loopback.
// The relay, each server and the client are separate processes, and rounds of the rows alternate.
// Usage, after a build: node bench/mcp-call.mjs [--json] [--calls 500] [--rounds 7] [--relay ADDRESS]
import assert from "node:assert/strict";
import { fork } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { createAgent } from "agent-conclave";
import { mcpTransport, serveMcp } from "agent-conclave/mcp";
import { startRelay } from "agent-conclave/relay";
import { z } from "zod";

const ARGUMENT_BYTES = 256;
const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    json: { type: "boolean" },
    calls: { type: "string", default: "500" },
    rounds: { type: "string", default: "7" },
    relay: { type: "string" },
  },
});

function echoServer() {
  const server = new McpServer({ name: "echo", version: "1" });
  server.registerTool("echo", { inputSchema: { text: z.string() } }, ({ text }) => ({
    content: [{ type: "text", text }],
  }));
  return server;
}

/** What the child processes do. Each gives the address or token that reaches it. */
const roles = {
  relay: async () => (await startRelay({ port: 0 })).url,
  async conclave(relay) {
    const listener = await (await createAgent({ name: "bench/mcp/server", relay })).listen();
    serveMcp(listener, echoServer);
    return listener.invite();
  },
  async http(answers) {
    const enableJsonResponse = answers === "json";
    const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: randomUUID, enableJsonResponse });
    await echoServer().connect(transport);
    const server = createServer((request, response) => transport.handleRequest(request, response));
    server.keepAliveTimeout = 600_000;
    await once(server.listen(0, "127.0.0.1"), "listening");
    return `http://127.0.0.1:${server.address().port}/mcp`;
  },
};

/** A child ends when this process does. */
function spawnRole(...args) {
  const child = fork(fileURLToPath(import.meta.url), args, { execArgv: ["--no-warnings"] });
  return new Promise((resolve, reject) => {
    child.once("message", resolve).once("exit", () => reject(new Error(`The ${args[0]} process ended.`)));
  });
}

async function timeCalls(client, count) {
  const times = [];
  for (let index = 0; index < count; index++) {
    const text = String(index).padEnd(ARGUMENT_BYTES, ".");
    const begun = performance.now();
    const { content } = await client.callTool({ name: "echo", arguments: { text } });
    times.push(performance.now() - begun);
    assert.equal(content[0].text, text);
  }
  return times;
}

const quantile = (times, share) => Number(times.toSorted((a, b) => a - b)[Math.floor(times.length * share)].toFixed(3));

async function measure() {
  const [calls, rounds] = [Number(options.calls), Number(options.rounds)];
  assert(calls >= 1 && rounds >= 1, "--calls and --rounds need numbers of 1 or more.");
  const relay = options.relay ?? (await spawnRole("relay"));
  const agent = await createAgent({ name: "bench/mcp/client", relay });
  const overHttp = async (answers) => new StreamableHTTPClientTransport(new URL(await spawnRole("http", answers)));
  const rows = [
    { name: "Conclave session", transport: mcpTransport(await agent.dial(await spawnRole("conclave", relay))) },
    { name: "Streamable HTTP, SSE answers", transport: await overHttp("sse") },
    { name: "Streamable HTTP, JSON answers", transport: await overHttp("json") },
  ].map((row) => ({ ...row, client: new Client({ name: "bench", version: "1" }), rounds: [] }));

  for (const { client, transport } of rows) {
    await client.connect(transport);
    await timeCalls(client, calls);
  }
  for (let round = 0; round < rounds; round++) {
    for (const row of rows) row.rounds.push(await timeCalls(row.client, calls));
  }
  await Promise.all(rows.map(({ client }) => client.close()));
  await agent.close();

  const results = rows.map(({ name, rounds }) => {
    const medians = rounds.map((times) => quantile(times, 0.5));
    return {
      name,
      medianMs: quantile(rounds.flat(), 0.5),
      p99Ms: quantile(rounds.flat(), 0.99),
      fastestRoundMs: Math.min(...medians),
      slowestRoundMs: Math.max(...medians),
    };
  });
  const [ours, ...theirs] = results.map(({ medianMs }) => medianMs);
  const timeRatio = Number((ours / Math.min(...theirs)).toFixed(2));
  if (options.json)
    return console.log(JSON.stringify({ calls, rounds, argumentBytes: ARGUMENT_BYTES, results, timeRatio }));
  console.table(Object.fromEntries(results.map(({ name, ...figures }) => [name, figures])));
  console.log(`A call over Conclave takes ${timeRatio} times as long as over the faster HTTP.`);
}

if (positionals.length > 0) {
  process.on("disconnect", () => process.exit());
  process.send(await roles[positionals[0]](positionals[1]));
} else {
  await measure();
  process.exit();
}
