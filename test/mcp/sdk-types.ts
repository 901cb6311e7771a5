// Compiled, never run: the adapter's types must fit both lines of the official SDK.
import { Client as Client2 } from "@modelcontextprotocol/client";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { McpServer as McpServer2 } from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import type { Channel, Listener, Session } from "../../src/index.js";
import { mcpTransport, serveMcp } from "../../src/mcp/index.js";

declare const session: Session;
declare const channel: Channel;
declare const listener: Listener;
const info = { name: "types", version: "1" };

await new Client(info).connect(mcpTransport(session));
await new Client2(info).connect(mcpTransport(channel));
serveMcp(listener, () => new McpServer(info));
serveMcp(listener, async () => new McpServer(info).server);
serveMcp(listener, () => new McpServer2(info), { serveStdio });
// @ts-expect-error serveStdio takes 2.x servers only.
serveMcp(listener, () => new McpServer(info), { serveStdio });
