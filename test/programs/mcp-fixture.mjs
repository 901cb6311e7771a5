// An MCP server with what the conformance suite asks for, and tools that let a test watch and steer it.
// Usage: mcp-fixture.mjs [stdio | http | sse] [PORT]. Over stdio it loads no SDK, so dozens start quickly.
import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { appendFileSync, existsSync } from "node:fs";
import { createServer } from "node:http";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";

const PNG = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8DwHwAFBQIAX8jx0gAAAABJRU5ErkJggg==";
const text = (value) => ({ type: "text", text: typeof value === "string" ? value : JSON.stringify(value) });
const image = { type: "image", data: PNG, mimeType: "image/png" };
const embedded = (uri) => ({ type: "resource", resource: { uri, mimeType: "text/plain", text: "Embedded." } });
const titled = ["a", "b"].map((value) => ({ const: value, title: value.toUpperCase() }));
const elicit = async (call, properties, message = "Fill this in.") => [
  text(await call.ask("elicitation/create", { message, requestedSchema: { type: "object", properties } })),
];
const stepwise = async (steps, report) => {
  for (const step of steps) {
    report(step);
    await sleep(20);
  }
  return [text("Done.")];
};

const tools = {
  test_simple_text: () => [text("Plain text.")],
  test_image_content: () => [image],
  test_audio_content: () => [{ type: "audio", data: btoa("RIFF\0\0\0\0WAVE"), mimeType: "audio/wav" }],
  test_embedded_resource: () => [embedded("test://embedded-resource")],
  test_multiple_content_types: () => [text("Three kinds."), image, embedded("test://mixed-content-resource")],
  test_error_handling: () => Promise.reject(new Error("This tool always fails.")),
  test_tool_with_logging: (_, call) =>
    stepwise(["first", "second", "third"], (data) => call.notify("notifications/message", { level: "info", data })),
  test_tool_with_progress: (_, call) =>
    stepwise([0, 50, 100], (progress) =>
      call.notify("notifications/progress", { progressToken: call.meta.progressToken, progress, total: 100 }),
    ),
  test_sampling: async ({ prompt }, call) => [
    text(
      await call.ask("sampling/createMessage", { messages: [{ role: "user", content: text(prompt) }], maxTokens: 100 }),
    ),
  ],
  test_elicitation: ({ message }, call) =>
    elicit(call, { username: { type: "string" }, email: { type: "string" } }, message),
  test_elicitation_sep1034_defaults: (_, call) =>
    elicit(call, {
      name: { type: "string", default: "John Doe" },
      age: { type: "integer", default: 30 },
      score: { type: "number", default: 95.5 },
      status: { type: "string", enum: ["active", "inactive", "pending"], default: "active" },
      verified: { type: "boolean", default: true },
    }),
  test_elicitation_sep1330_enums: (_, call) =>
    elicit(call, {
      untitledSingle: { type: "string", enum: ["option1", "option2"] },
      titledSingle: { type: "string", oneOf: titled },
      legacyEnum: { type: "string", enum: ["opt1", "opt2"], enumNames: ["One", "Two"] },
      untitledMulti: { type: "array", items: { type: "string", enum: ["option1", "option2"] } },
      titledMulti: { type: "array", items: { anyOf: titled } },
    }),

  echo: async ({ value, delayMs = 0 }) => [text(await sleep(delayMs, value))],
  big: ({ bytes }) => [text("é".repeat(bytes / 2))],
  about: (_, { state }) => [text({ pid: process.pid, env: process.env, ...state })],
  ask: async ({ method, params }, call) => [text(await call.ask(method, params))],
  /** Notes in one file that it has begun, and ends when another exists. */
  async wait({ begun, until }) {
    appendFileSync(begun, "begun\n");
    while (!existsSync(until)) await sleep(20, undefined, { ref: false });
    return [text("Waited.")];
  },
  junk: () => [text(process.stdout.write("\x1b[31mdebug: not JSON\n{}\n"))],
  die: () => process.exit(7),
  /** Makes this process hard to stop, and starts another that is. */
  dig_in() {
    const stubborn = 'process.on("SIGTERM", () => {}); setInterval(() => {}, 1000)';
    process.on("SIGTERM", () => {});
    setInterval(() => {}, 1000);
    return [text([process.pid, spawn(process.execPath, ["-e", stubborn], { stdio: "ignore" }).pid])];
  },
};

const prompts = {
  test_simple_prompt: () => [text("A prompt.")],
  test_prompt_with_arguments: ({ arg1, arg2 }) => [text(`First ${arg1}, then ${arg2}.`)],
  test_prompt_with_embedded_resource: ({ resourceUri }) => [embedded(resourceUri), text("Read that.")],
  test_prompt_with_image: () => [image, text("Look at that.")],
};
const described = (names, more) =>
  names.map((name) => ({ name, description: `The fixture's ${name}.`, ...more(name) }));

const methods = {
  initialize: ({ protocolVersion, clientInfo }, { state }) => {
    state.client = clientInfo.name;
    const capabilities = {
      tools: { listChanged: true },
      resources: { subscribe: true },
      prompts: {},
      logging: {},
      completions: {},
    };
    return { protocolVersion, capabilities, serverInfo: { name: "fixture", version: "1" } };
  },
  ping: () => ({}),
  "logging/setLevel": ({ level }, { state }) => void Object.assign(state, { level }),
  "completion/complete": ({ argument }) => ({ completion: { values: [`${argument.value}ty`] } }),
  "tools/list": () => ({ tools: described(Object.keys(tools), () => ({ inputSchema: { type: "object" } })) }),
  async "tools/call"({ name, arguments: args = {} }, call) {
    try {
      return { content: await tools[name](args, call) };
    } catch (error) {
      return { content: [text(error.message)], isError: true };
    }
  },
  "resources/list": () => ({
    resources: described(["static-text", "static-binary"], (name) => ({ uri: `test://${name}` })),
  }),
  "resources/read": ({ uri }) => ({
    contents: [
      uri.endsWith("binary")
        ? { uri, mimeType: "image/png", blob: PNG }
        : { uri, mimeType: "text/plain", text: `At ${uri}.` },
    ],
  }),
  "resources/subscribe": ({ uri }, { announce }) => announce("notifications/resources/updated", { uri }),
  "resources/unsubscribe": () => ({}),
  "prompts/list": () => ({ prompts: described(Object.keys(prompts), () => ({})) }),
  "prompts/get": ({ name, arguments: args }) => ({
    messages: prompts[name](args).map((content) => ({ role: "user", content })),
  }),
  "vendor/mirror": (params) => ({ params }),
};

/** One client's server. `write` takes a message and the request that it belongs to. */
function connection(write) {
  const state = { notifications: [] };
  const asked = new Map();
  let nextId = 0;
  const send = (message, related) => void write({ jsonrpc: "2.0", ...message }, related);
  return async ({ id, method, params = {}, result, error }, headers) => {
    if (method === undefined) return asked.get(id)?.(result ?? error);
    if (id === undefined) return state.notifications.push({ method, params });
    if (!methods[method]) return send({ id, error: { code: -32601, message: "Method not found" } });
    state.headers = headers;
    const call = {
      state,
      meta: params._meta,
      notify: (method, params) => send({ method, params }, id),
      announce: (method, params) => send({ method, params }),
      ask: (method, params) =>
        new Promise((resolve) => {
          asked.set(nextId, resolve);
          send({ id: nextId++, method, params }, id);
        }),
    };
    send({ id, result: (await methods[method](params, call)) ?? {} });
  };
}

const [mode = "stdio", port = 0] = process.argv.slice(2);
if (mode === "stdio") {
  const receive = connection((message) => process.stdout.write(`${JSON.stringify(message)}\n`));
  createInterface({ input: process.stdin }).on("line", (line) => receive(JSON.parse(line)));
} else {
  const { StreamableHTTPServerTransport } = await import("@modelcontextprotocol/sdk/server/streamableHttp.js");
  const { SSEServerTransport } = await import("@modelcontextprotocol/sdk/server/sse.js");
  const sessions = new Map();
  const attach = async (transport) => {
    const receive = connection((message, relatedRequestId) =>
      transport.send(message, { relatedRequestId }).catch(() => {}),
    );
    transport.onmessage = (message, extra) => receive(message, extra?.requestInfo?.headers);
    transport.onclose = () => console.log("closed");
    await transport.start();
    return transport;
  };
  const server = createServer(async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, "http://fixture");
    const id = request.headers["mcp-session-id"] ?? searchParams.get("sessionId");
    if (!request.headers.host.startsWith("127.0.0.1:")) return response.writeHead(403).end();
    if (pathname === "/moved") return response.writeHead(307, { location: "/mcp" }).end();
    if (pathname !== "/mcp" || (id && !sessions.has(id))) return response.writeHead(404).end();
    if (mode === "http") {
      const options = { sessionIdGenerator: randomUUID, onsessioninitialized: (id) => sessions.set(id, transport) };
      const transport = sessions.get(id) ?? (await attach(new StreamableHTTPServerTransport(options)));
      return transport.handleRequest(request, response);
    }
    if (id) return sessions.get(id).handlePostMessage(request, response);
    if (request.method !== "GET") return response.writeHead(405).end();
    const transport = new SSEServerTransport("/mcp", response);
    sessions.set(transport.sessionId, transport);
    await attach(transport);
  });
  server.keepAliveTimeout = 60_000;
  server.listen(Number(port), "127.0.0.1", () => console.log(`http://127.0.0.1:${server.address().port}/mcp`));
}
