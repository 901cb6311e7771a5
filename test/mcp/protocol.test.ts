import { request } from "node:http";
import { json } from "node:stream/consumers";
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { built, CLI, run, start, tempDir } from "../support/processes.js";
import {
  about,
  call,
  callInFlight,
  connectCommand,
  connected,
  connectHttp,
  FIXTURE,
  INITIALIZE,
  isRunning,
  overHttp,
  overStdio,
  STDIO_FIXTURE,
  serve,
} from "./support.js";

const STATELESS = built("test/programs/mcp-stateless.mjs");
const servers = {
  stdio: async () => STDIO_FIXTURE,
  "Streamable HTTP": async () => ["--url", await start(FIXTURE, ["http"]).line()],
  SSE: async () => ["--url", await start(FIXTURE, ["sse"]).line()],
};

test.each([
  ["stdio", "stdio"],
  ["HTTP", "Streamable HTTP"],
  ["stdio", "SSE"],
])("the whole protocol passes between a %s client and a %s server", async (front, back) => {
  const { token } = await serve(await servers[back]());
  const transport = front === "HTTP" ? overHttp(await connectHttp(token)) : overStdio(token);
  const client = await connected(transport, { sampling: {}, elicitation: {}, roots: {} });
  client.fallbackRequestHandler = async ({ method, params }) => ({ method, params });

  for (const method of ["sampling/createMessage", "elicitation/create", "roots/list", "vendor/question"]) {
    const question = { method, params: { asked: method } };
    expect(JSON.parse(await call(client, "ask", question))).toEqual(question);
  }
  const params = { nested: [1, { a: null }], _meta: { "vendor/trace": "abc" } };
  expect(await client.request({ method: "vendor/mirror", params }, z.any())).toEqual({ params });
  await expect(client.request({ method: "vendor/unknown" }, z.any())).rejects.toMatchObject({ code: -32601 });

  // The SDK's own progress handler misses a notification that is read together with the answer.
  client.removeNotificationHandler("notifications/progress");
  await client.callTool({ name: "test_tool_with_progress", _meta: { progressToken: "p" } });
  await call(client, "test_tool_with_logging");
  await client.subscribeResource({ uri: "test://watched" });
  await expect
    .poll(() => client.notifications.map(({ params }) => params.progress ?? params.data ?? params.uri))
    .toEqual([0, 50, 100, "first", "second", "third", "test://watched"]);

  const abort = new AbortController();
  await callInFlight(client, { signal: abort.signal });
  await client.notification({ method: "vendor/notice" });
  abort.abort();
  await expect
    .poll(async () => (await about(client)).notifications.map(({ method }) => method))
    .toEqual(["notifications/initialized", "vendor/notice", "notifications/cancelled"]);
});

test.each(["stdio", "http"])("revision 2026-07-28 passes to a %s server, from stdio and HTTP clients", async (back) => {
  const args =
    back === "http" ? ["--url", await start(STATELESS, ["http"]).line()] : ["--", process.execPath, STATELESS];
  const { token } = await serve(args);
  const url = new URL(await connectHttp(token));
  const transports = [
    new StdioClientTransport(connectCommand(token)),
    new StreamableHTTPClientTransport(url),
    new StreamableHTTPClientTransport(url),
  ];
  const clients = await Promise.all(
    transports.map(async (transport) => {
      const client = new Client(
        { name: "tester", version: "1" },
        { versionNegotiation: { mode: { pin: "2026-07-28" } } },
      );
      onTestFinished(() => client.close());
      await client.connect(transport);
      return client;
    }),
  );
  const say = async (client, name, params, options) =>
    (await client.callTool({ name, ...params }, options)).content[0].text;

  // The two HTTP clients share a server, and use the same ids and progress token.
  await Promise.all(
    clients.map(async (client, index) => {
      const region = `zürich ${index}`;
      const progress = [];
      client.setNotificationHandler("notifications/progress", ({ params }) => void progress.push(params));
      expect(await say(client, "locate", { arguments: { region }, _meta: { progressToken: "p" } })).toBe(
        `modern ${region}`,
      );
      await expect.poll(() => progress).toEqual([{ progressToken: "p", progress: 1, message: region }]);
    }),
  );

  for (const client of clients.slice(0, 2)) {
    const abort = new AbortController();
    const hung = say(client, "hang", {}, { signal: abort.signal }).catch(() => "cancelled");
    await expect.poll(() => say(client, "hanging")).toBe("1");
    abort.abort();
    expect(await hung).toBe("cancelled");
    await expect.poll(() => say(client, "hanging")).toBe("0");

    let changes = 0;
    client.setNotificationHandler("notifications/tools/list_changed", () => void changes++);
    const subscription = await client.listen({ toolsListChanged: true });
    await say(client, "change");
    await expect.poll(() => changes).toBe(1);
    await subscription.close();
  }
});

test("a 2.x client falls back to the handshake when the server is older", async () => {
  const { token } = await serve(await servers["Streamable HTTP"]());
  const client = new Client({ name: "tester", version: "1" }, { versionNegotiation: { mode: "auto" } });
  onTestFinished(() => client.close());
  await client.connect(new StreamableHTTPClientTransport(new URL(await connectHttp(token))));
  expect((await client.callTool({ name: "echo", arguments: { value: "old" } })).content[0].text).toBe("old");
});

test("piped requests are answered as the server wrote them, and stdout holds nothing else", async () => {
  const answer = '{"jsonrpc":"2.0","id":$1,"result":{"big":12345678901234567890}}';
  const script = `require("readline").createInterface({ input: process.stdin }).on("line", (line) =>
    console.log(line.replace(/.*"id":([^,]+),.*/, '${answer}')))`;
  const { token } = await serve(["--", process.execPath, "-e", script]);
  const ping = (id) => `{"jsonrpc":"2.0","id":${id},"method":"ping"}`;
  const input = `\ufeff${ping(0)}\r\n\nnot JSON\n[${ping(1)},${ping('"1"')}]`;
  const { code, stdout, stderr } = await run(CLI, ["mcp", "connect", token], {
    input,
    env: { CONCLAVE_HOME: tempDir() },
  });
  expect(stdout).toBe(["0", "1", '"1"'].map((id) => `${answer.replace("$1", id)}\n`).join(""));
  expect(stderr).toContain("not a JSON-RPC 2.0 message");
  expect(code).toBe(0);
});

test("connect --http refuses what it should, and DELETE stops the server", async () => {
  const url = await connectHttp((await serve()).token);
  const post = (headers, body = JSON.stringify(INITIALIZE), target = url) =>
    new Promise((resolve, reject) => {
      const options = { method: "POST", headers: { "content-type": "application/json", ...headers } };
      request(target, options, async (response) => resolve([response.statusCode, (await json(response)).error.code]))
        .on("error", reject)
        .end(body);
    });
  const ping = { jsonrpc: "2.0", id: 1, method: "ping" };
  const stateless = { ...ping, params: { _meta: { "io.modelcontextprotocol/protocolVersion": "2026-07-28" } } };
  expect(await post({ host: "example.test" })).toEqual([403, -32600]);
  expect(await post({ origin: "http://localhost.example.test" })).toEqual([403, -32600]);
  expect(await post({ "content-type": "text/plain" })).toEqual([415, -32600]);
  expect(await post({}, "{")).toEqual([400, -32700]);
  expect(await post({}, JSON.stringify(ping))).toEqual([400, -32600]);
  expect(await post({}, JSON.stringify(stateless))).toEqual([400, -32020]);
  expect(await post({}, undefined, `${url}x`)).toEqual([404, -32600]);
  expect(await post({}, Buffer.alloc(64 * 2 ** 20 + 1))).toEqual([413, -32600]);

  const transport = overHttp(url);
  const { pid } = await about(await connected(transport));
  const { sessionId } = transport;
  await transport.terminateSession();
  await expect.poll(() => isRunning(pid)).toBe(false);
  expect(await post({ "mcp-session-id": sessionId }, JSON.stringify(ping))).toEqual([404, -32600]);
});

test("20 clients with 50 concurrent calls each, under the same ids, get only their own answers", async () => {
  const { token } = await serve();
  const url = await connectHttp(token);
  const clients = await Promise.all(
    Array.from({ length: 20 }, (_, index) => connected(index < 3 ? overStdio(token) : overHttp(url))),
  );
  const expected = clients.map((_, who) => Array.from({ length: 50 }, (_, index) => `${who}:${index}`));
  const echo = (client) => (value, index) => call(client, "echo", { value, delayMs: (index * 7) % 20 });
  expect(await Promise.all(clients.map((client, who) => Promise.all(expected[who].map(echo(client)))))).toEqual(
    expected,
  );
  expect(new Set(await Promise.all(clients.map(async (client) => (await about(client)).pid))).size).toBe(20);
});

test("a 20 MB result arrives, and one past the limit is an error that the next call survives", async () => {
  const client = await connected(overStdio((await serve()).token));
  expect((await call(client, "big", { bytes: 20_000_000 })) === "é".repeat(10_000_000)).toBe(true);
  await expect(call(client, "big", { bytes: 64 * 2 ** 20 })).rejects.toThrow("more than 64 MiB");
  expect(await call(client, "echo", { value: "next" })).toBe("next");
});
