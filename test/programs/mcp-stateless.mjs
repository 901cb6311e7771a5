// A server of revision 2026-07-28, on the official 2.x SDK. Usage: mcp-stateless.mjs [stdio | http]
import { createServer } from "node:http";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createMcpHandler, McpServer } from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { z } from "zod";

const said = (text) => ({ content: [{ type: "text", text }] });
let hanging = 0;
let handler;

function create({ era }) {
  const server = new McpServer({ name: "stateless", version: "1" });
  const inputSchema = z.object({ region: z.string().meta({ "x-mcp-header": "Region" }) });
  server.registerTool("locate", { inputSchema }, async ({ region }, { mcpReq }) => {
    const progressToken = mcpReq._meta?.progressToken;
    if (progressToken !== undefined) {
      await mcpReq.notify({
        method: "notifications/progress",
        params: { progressToken, progress: 1, message: region },
      });
    }
    return said(`${era} ${region}`);
  });
  server.registerTool("hang", {}, async ({ mcpReq }) => {
    hanging++;
    await new Promise((resolve) => mcpReq.signal.addEventListener("abort", resolve));
    hanging--;
    return said("cancelled");
  });
  server.registerTool("hanging", {}, () => said(String(hanging)));
  server.registerTool("change", {}, () => {
    if (handler) handler.notify.toolsChanged();
    else server.sendToolListChanged();
    return said("changed");
  });
  return server;
}

if (process.argv[2] === "http") {
  handler = createMcpHandler(create);
  const server = createServer(async (request, response) => {
    const hangUp = new AbortController();
    response.on("close", () => hangUp.abort());
    const { method, headers } = request;
    const init = {
      method,
      headers,
      signal: hangUp.signal,
      ...(method === "POST" && { body: request, duplex: "half" }),
    };
    const answer = await handler.fetch(new Request(`http://127.0.0.1${request.url}`, init));
    response.writeHead(answer.status, Object.fromEntries(answer.headers)).flushHeaders();
    await pipeline(answer.body ? Readable.fromWeb(answer.body) : [], response).catch(() => {});
  });
  server.keepAliveTimeout = 60_000;
  server.listen(0, "127.0.0.1", () => console.log(`http://127.0.0.1:${server.address().port}/mcp`));
} else {
  serveStdio(create);
}
