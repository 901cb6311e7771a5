import { once } from "node:events";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { TaskState } from "@a2a-js/sdk";
import { TaskNotFoundError, UnsupportedOperationError } from "@a2a-js/sdk/errors";
import { agentCardHandler, jsonRpcHandler, UserBuilder } from "@a2a-js/sdk/server/express";
import { createMcpExpressApp } from "@modelcontextprotocol/sdk/server/express.js";
import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { ElicitRequestSchema, ListToolsRequestSchema } from "@modelcontextprotocol/sdk/types.js";
import { memoryTransport, parseToken } from "agent-conclave";
import { connectA2a, serveA2a } from "agent-conclave/a2a";
import { serveAcp } from "agent-conclave/acp";
import { gateway } from "agent-conclave/bridge";
import { serveHttp } from "agent-conclave/http";
import { sharedSecret } from "agent-conclave/identity";
import { serveMcp } from "agent-conclave/mcp";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { user } from "../cli/support.js";
import { agent, failure } from "../support/agents.js";
import { hasNats, startNats } from "../support/nats.js";
import { CLI, start, tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import { a2aAgent, acpAgent, acpClient, all, closing, listening, mcpClient, say, valuesOf } from "./fixtures.js";

const PNG = Buffer.from([137, 80, 78, 71]).toString("base64");

async function addressOf(http) {
  onTestFinished(() => http.close().closeAllConnections());
  await once(http, "listening");
  return `http://127.0.0.1:${http.address().port}`;
}

/** The fixtures' behaviour as an MCP tool. */
function mcpServer(seen) {
  const server = new McpServer({ name: "scribe", version: "1" });
  const calls = [];
  server.registerTool("write", { inputSchema: { text: z.string() } }, async ({ text }, extra) => {
    seen.requests.push({ contextId: calls });
    calls.push(text);
    extra.signal.addEventListener("abort", () => seen.cancelled.push(text));
    const params = { progressToken: extra._meta.progressToken, progress: 1, total: 2, message: "thinking" };
    await extra.sendNotification({ method: "notifications/progress", params });
    if (text === "fail") throw new Error("out of ink");
    if (text === "wait") await new Promise((resolve) => seen.waiting.set(text, resolve));
    if (text !== "ask") return { content: [{ type: "text", text }] };
    const requestedSchema = { type: "object", properties: { city: { type: "string" } } };
    const { content } = await server.server.elicitInput(
      { message: "Which city?", requestedSchema },
      { relatedRequestId: extra.requestId },
    );
    return { content: [{ type: "text", text: content.city }] };
  });
  return server;
}
const nothingSeen = () => ({ requests: [], cancelled: [], waiting: new Map() });

const backEnds = {
  a2a(listener, capabilities) {
    const { seen, handler } = a2aAgent(capabilities);
    return { seen, service: closing(serveA2a(listener, handler)) };
  },
  acp(listener) {
    const { seen, agent } = acpAgent();
    return { seen, service: closing(serveAcp(listener, agent)) };
  },
  mcp(listener) {
    const seen = nothingSeen();
    return { seen, service: closing(serveMcp(listener, () => mcpServer(seen))) };
  },
};

/** Each official client, behind one interface. `call` gives the progress, the question, and the output or failure. */
const frontEnds = {
  async mcp(caller, token) {
    const client = await mcpClient(caller, token, { elicitation: {} });
    return async (message, { answer, signal } = {}) => {
      const result = { progress: [] };
      client.setRequestHandler(ElicitRequestSchema, async ({ params }) => {
        result.question = params.message;
        return answer ? { action: "accept", content: { answer } } : { action: "decline" };
      });
      const onprogress = ({ message }) => result.progress.push(message);
      const { content, isError } = await client.callTool({ name: "write", arguments: { message } }, undefined, {
        onprogress,
        signal,
      });
      return { ...result, [isError ? "failure" : "output"]: content.map(({ text }) => text).join("") };
    };
  },
  async a2a(caller, token) {
    const client = closing(await connectA2a(caller, token));
    return async (text, { answer, signal } = {}) => {
      const result = { progress: [], output: "" };
      for (let request = say(text, { contextId: "same" }); request; ) {
        const events = client.sendMessageStream(request);
        request = undefined;
        for await (const { payload } of events) {
          const { id, taskId, status, artifact } = payload.value;
          const said = status?.message && valuesOf(status.message)[0];
          if (id) signal?.addEventListener("abort", () => client.cancelTask({ id }));
          else if (artifact) result.output += valuesOf(artifact).join("");
          else if (status.state === TaskState.TASK_STATE_WORKING) result.progress.push(said);
          else if (status.state === TaskState.TASK_STATE_FAILED) result.failure = said;
          else if (status.state === TaskState.TASK_STATE_CANCELED) throw new Error("cancelled");
          else if (status.state === TaskState.TASK_STATE_INPUT_REQUIRED) {
            result.question = said;
            if (answer) request = say(answer, { taskId });
            else await client.cancelTask({ id: taskId });
          }
        }
      }
      return result;
    };
  },
  async acp(caller, token) {
    const client = await acpClient(caller, token).withSession((inner) => inner, "11111111-1111-4111-8111-111111111111");
    return async (text, { answer, signal } = {}) => {
      const result = { progress: [], output: "" };
      const streams = [client.runStream("write", text)];
      for (const events of streams) {
        for await (const { type, run, part, generic } of events) {
          if (type === "run.created") signal?.addEventListener("abort", () => client.runCancel(run.run_id));
          if (type === "message.part") result.output += part.content;
          if (type === "generic") result.progress.push(generic.message);
          if (type === "run.failed") result.failure = run.error.message;
          if (type === "run.cancelled") throw new Error("cancelled");
          if (type !== "run.awaiting") continue;
          result.question = run.await_request.message.parts[0].content;
          const resume = { type: "message", message: { parts: [{ content: answer }] } };
          if (answer) streams.push(client.runResumeStream(run.run_id, resume));
          else await client.runCancel(run.run_id);
        }
      }
      return result;
    };
  },
};

async function between(from, to, { near = memoryTransport(), far = memoryTransport(), capabilities } = {}) {
  const [front, back] = [await listening(near), await listening(far)];
  const { seen, service } = backEnds[to](back.listener, capabilities);
  const dialer = await back.caller("gateway");
  const running = await gateway({
    from: { protocol: from, listener: front.listener },
    to: { protocol: to, agent: dialer, target: back.token },
  });
  const connect = async (name) => frontEnds[from](await front.caller(name), front.token);
  return { ...front, seen, service, dialer, running: closing(running), connect };
}

const PAIRS = Object.keys(frontEnds).flatMap((from) =>
  Object.keys(backEnds).flatMap((to) => (to === from ? [] : [[from, to]])),
);

describe.each(PAIRS)("a caller of %s reaches %s", (from, to) => {
  test("output, progress, errors and questions map across", async () => {
    const { connect, seen, running } = await between(from, to);
    expect(running.skills).toEqual(["write"]);
    const call = await connect();
    expect(await call("one two")).toMatchObject({ output: "one two", progress: expect.arrayContaining(["thinking"]) });
    expect(await call("fail")).toMatchObject({ failure: "out of ink" });
    expect(await call("ask", { answer: "Oslo" })).toMatchObject({ question: "Which city?", output: "Oslo" });
    expect(seen.cancelled).toEqual([]);

    await (await connect("bob"))("three");
    const contexts = seen.requests.map(({ contextId }) => contextId);
    expect(new Set(contexts.slice(0, -1)).size).toBe(1);
    expect(contexts.at(-1)).not.toBe(contexts[0]);
  });

  test("cancelling, declining and closing each stop the far end's work", async () => {
    const { connect, seen, running } = await between(from, to);
    const call = await connect();
    const stop = new AbortController();
    const cancelled = expect(call("wait", { signal: stop.signal })).rejects.toThrow();
    // By the time of a later answer, the caller knows the first call's id.
    await expect.poll(() => seen.waiting.size).toBe(1);
    await call("later");
    stop.abort();
    await cancelled;
    await expect.poll(() => seen.cancelled.length).toBe(1);

    await call("ask");
    await expect.poll(() => seen.cancelled.length).toBe(2);

    seen.waiting.clear();
    const cut = call("wait").catch(() => {});
    await expect.poll(() => seen.waiting.size).toBe(1);
    await running.close();
    await expect.poll(() => seen.cancelled.length).toBe(3);
    await cut;
  });

  test("a target that goes away fails the call", async () => {
    const { connect, seen, service, dialer } = await between(from, to);
    const outcome = (await connect())("wait").catch(({ message }) => ({ failure: message }));
    await expect.poll(() => seen.waiting.size).toBe(1);
    await service.close();
    expect((await outcome).failure).toMatch(/\w/);
    // Otherwise the gateway would go on trying to cancel the work for a while.
    await dialer.close();
  });
});

describe("as MCP tools", () => {
  test.each(["a2a", "acp"])("data and files reach %s and come back", async (to) => {
    const { caller, token } = await between("mcp", to);
    const client = await mcpClient(await caller(), token);
    const files = [
      { base64: PNG, mediaType: "image/png" },
      { url: "https://example.com/a", name: "a" },
    ];
    expect(
      await client.callTool({ name: "write", arguments: { message: "echo", data: { n: 1 }, files } }),
    ).toMatchObject({
      structuredContent: { n: 1 },
      content: [{ text: "echo" }, { text: '{"n":1}' }, { type: "image", data: PNG }, { uri: "https://example.com/a" }],
    });
    for (const bad of [{}, { message: 1 }, { mesage: "x" }]) {
      expect((await client.callTool({ name: "write", arguments: bad })).isError).toBe(true);
    }
  });

  test("a client that cannot be asked resumes the call, and nobody else can", async () => {
    const { caller, token } = await between("mcp", "a2a");
    const [alice, bob] = [await mcpClient(await caller(), token), await mcpClient(await caller("bob"), token)];
    const paused = await alice.callTool({ name: "write", arguments: { message: "ask" } });
    expect(paused.content[0].text).toBe("Which city?");
    const answer = { name: "write", arguments: { message: "Oslo", resume: paused.structuredContent.resume } };
    expect((await bob.callTool(answer)).isError).toBe(true);
    expect((await alice.callTool(answer)).content).toEqual([{ type: "text", text: "Oslo" }]);
    expect((await alice.callTool(answer)).isError).toBe(true);
  });

  test("an A2A agent at a URL, on the SDK's own HTTP server, whose extended card is not to be had", async () => {
    const { handler } = a2aAgent({ streaming: true, extendedAgentCard: true });
    const http = createMcpExpressApp()
      .use("/.well-known/agent-card.json", agentCardHandler({ agentCardProvider: handler }))
      .use("/rpc", jsonRpcHandler({ requestHandler: handler, userBuilder: UserBuilder.noAuthentication }))
      .listen(0, "127.0.0.1");
    const url = await addressOf(http);
    (await handler.getAgentCard()).supportedInterfaces[0].url = `${url}/rpc`;
    const { listener, token, caller } = await listening();
    closing(await gateway({ from: { protocol: "mcp", listener }, to: { protocol: "a2a", url } }));
    const call = await frontEnds.mcp(await caller(), token);
    expect((await call("ask", { answer: "Oslo" })).output).toBe("Oslo");
  });

  test("a file above the A2A client's limit for a streamed event still comes back", async () => {
    const { caller, token } = await between("mcp", "a2a");
    const client = await mcpClient(await caller(), token);
    const files = [{ base64: Buffer.alloc(3.25 * 1024 * 1024).toString("base64"), mediaType: "image/png" }];
    const { content } = await client.callTool({ name: "write", arguments: { message: "echo", files } });
    expect(content.map(({ text, data }) => text ?? data.length)).toEqual(["echo", files[0].base64.length]);
  });

  test("an A2A agent that does not stream is polled, and can be cancelled", async () => {
    const { connect, seen } = await between("mcp", "a2a", { capabilities: {} });
    const call = await connect();
    expect((await call("one two")).output).toBe("one two");
    expect((await call("reply")).output).toBe("replied");
    expect((await call("ask", { answer: "Oslo" })).output).toBe("Oslo");
    const stop = new AbortController();
    const cancelled = expect(call("wait", { signal: stop.signal })).rejects.toThrow();
    await expect.poll(() => seen.waiting.size).toBe(1);
    stop.abort();
    await cancelled;
    await expect.poll(() => seen.cancelled.length).toBe(1);
  });
});

describe("as A2A skills", () => {
  test("a task is its caller's, and takes a message only when it asks for one", async () => {
    const printed = vi.spyOn(console, "warn");
    onTestFinished(() => printed.mockRestore());
    const { caller, token, seen } = await between("a2a", "acp");
    const [alice, bob] = await Promise.all(
      ["alice", "bob"].map(async (name) => closing(await connectA2a(await caller(name), token))),
    );
    const { id } = await alice.sendMessage(say("ask", { referenceTaskIds: ["unknown"] }));
    await expect(bob.cancelTask({ id })).rejects.toBeInstanceOf(TaskNotFoundError);
    await expect(bob.sendMessage(say("wait", { taskId: id }))).rejects.toBeInstanceOf(TaskNotFoundError);
    expect([
      (await alice.listTasks({ status: 0 })).tasks.length,
      (await bob.listTasks({ status: 0 })).tasks.length,
    ]).toEqual([1, 0]);

    await expect(alice.sendMessage(say("wait", { taskId: id, contextId: "other" }))).rejects.toThrow("mismatch");
    const answer = () => alice.sendMessage(say("wait", { taskId: id }, { returnImmediately: true }));
    const answers = await Promise.allSettled([answer(), answer()]);
    expect(answers.flatMap(({ reason }) => reason ?? [])).toEqual([expect.any(UnsupportedOperationError)]);
    const late = all(alice.sendMessageStream(say("hurry", { taskId: id })));
    await expect(late).rejects.toBeInstanceOf(UnsupportedOperationError);
    await expect.poll(() => seen.waiting.size).toBe(1);
    for (const release of seen.waiting.values()) release();
    await expect.poll(async () => (await alice.getTask({ id })).status.state).toBe(TaskState.TASK_STATE_COMPLETED);
    expect((await alice.getTask({ id })).artifacts.map(valuesOf)).toEqual([["wait"]]);
    expect(printed).not.toHaveBeenCalled();
  });

  async function mcpAtUrl(options) {
    const seen = nothingSeen();
    const sessions = new Map();
    const http = createServer(async (request, response) => {
      const id = request.headers["mcp-session-id"];
      if (id && !sessions.has(id)) return response.writeHead(404).end();
      let transport = sessions.get(id);
      if (!transport) {
        transport = new StreamableHTTPServerTransport({
          sessionIdGenerator: () => crypto.randomUUID(),
          onsessioninitialized: (id) => sessions.set(id, transport),
          onsessionclosed: (id) => sessions.delete(id),
          ...options,
        });
        await mcpServer(seen).connect(transport);
      }
      await transport.handleRequest(request, response);
    }).listen(0, "127.0.0.1");
    const to = { protocol: "mcp", url: `${await addressOf(http)}/mcp` };
    const { listener, token, caller } = await listening();
    const running = closing(await gateway({ from: { protocol: "a2a", listener }, to }));
    return { seen, sessions, http, running, call: await frontEnds.a2a(await caller(), token) };
  }

  test("an MCP server at a URL, which may forget its sessions", async () => {
    const { sessions, running, call } = await mcpAtUrl();
    expect((await call("ask", { answer: "Oslo" })).output).toBe("Oslo");
    sessions.clear();
    expect((await call("again")).output).toBe("again");
    await running.close();
    expect(sessions.size).toBe(0);
  });

  const resumable = { eventStore: { storeEvent: async () => crypto.randomUUID() }, retryInterval: 1 };
  test.each([
    ["is cut", undefined, ({ http }) => http.closeAllConnections()],
    ["ends early", undefined, ({ sessions }) => Promise.all([...sessions.values()].map((each) => each.close()))],
    ["cannot be resumed", resumable, ({ sessions, http }) => [sessions.clear(), http.closeAllConnections()]],
  ])("a call fails if the stream from an MCP server at a URL %s", async (_, options, disturb) => {
    const server = await mcpAtUrl(options);
    const outcome = server.call("wait");
    await expect.poll(() => server.seen.waiting.size).toBe(1);
    // By the time of a later answer, the first stream has begun.
    await server.call("later");
    await disturb(server);
    expect((await outcome).failure).toMatch(/\w/);
    expect((await server.call("again")).output).toBe("again");
  });

  test("a tool with a bad output schema does not hide the others", async () => {
    const [front, back] = [await listening(), await listening()];
    const outputSchema = { type: "object", properties: { a: { $ref: "#/nowhere" } } };
    const tools = [{ name: "odd", inputSchema: { type: "object" }, outputSchema }];
    const server = new Server({ name: "odd", version: "1" }, { capabilities: { tools: {} } });
    server.setRequestHandler(ListToolsRequestSchema, () => ({ tools }));
    closing(serveMcp(back.listener, () => server));
    const to = { protocol: "mcp", agent: await back.caller(), target: back.token };
    expect(closing(await gateway({ from: { protocol: "a2a", listener: front.listener }, to })).skills).toEqual(["odd"]);
  });

  /** An ACP server whose one agent gives these responses in turn. */
  async function cannedAcp(...responses) {
    const [front, back] = [await listening(), await listening()];
    const listing = () => Response.json({ agents: [{ name: "write" }] });
    closing(serveHttp(back.listener, ({ method }) => (method === "GET" ? listing() : responses.shift())));
    const to = { protocol: "acp", agent: await back.caller(), target: back.token };
    closing(await gateway({ from: { protocol: "a2a", listener: front.listener }, to }));
    return frontEnds.a2a(await front.caller(), front.token);
  }
  const events = (body) => new Response(body, { headers: { "content-type": "text/event-stream" } });

  test("an ACP server that does not stream is understood, and one that sends nonsense fails the call", async () => {
    const run = { run_id: crypto.randomUUID(), status: "completed", output: [{ parts: [{ content: "done" }] }] };
    const call = await cannedAcp(Response.json(run), events("data: secret\n\n"), events(""));
    expect((await call("x")).output).toBe("done");
    expect((await call("x")).failure).toMatch(/not an event/);
    expect((await call("x")).failure).toMatch(/broke off/);
  });

  test("a call whose output passes the limit fails", async () => {
    const part = { content: "x".repeat(41 * 1024 * 1024) };
    const call = await cannedAcp(events(`data: ${JSON.stringify({ type: "message.part", part })}\n\n`));
    expect((await call("x")).failure).toMatch(/40 MiB/);
  });
});

test("a gateway that cannot work does not start", async () => {
  const [front, back] = [await listening(), await listening()];
  closing(serveHttp(back.listener, () => new Response("", { status: 500 })));
  const from = { protocol: "mcp", listener: front.listener };
  const to = { protocol: "acp", agent: await back.caller(), target: back.token };
  await expect(gateway({ from, to })).rejects.toEqual(failure("unavailable"));
  for (const bad of [
    { ...to, protocol: "mcp" },
    { ...to, protocol: "map" },
    { protocol: "a2a", url: "file:///x" },
    { protocol: "a2a", url: "http://user:secret@conclave.invalid" },
  ]) {
    await expect(gateway({ from, to: bad })).rejects.toEqual(failure("invalid_argument"));
  }
});

test("conclave bridge --serve reaches a named service, admits whom it is told to, and keeps its token", async () => {
  const { url } = await testRelay();
  const secret = "s".repeat(32);
  const proven = (name) => agent(name, url, { identity: sharedSecret(secret) });
  const [server, alice, eve] = await Promise.all(["server", "alice", "eve"].map(proven));
  backEnds.acp(await server.listen({ service: "back" }));
  const operator = user("gateway", { CONCLAVE_RELAY: url, CONCLAVE_SECRET: secret });
  async function launch(...more) {
    const program = operator.start(
      ...["bridge", "--json", "--serve", "mcp", "--service", "front", "--allow", alice.name, "--ttl", "1h"],
      ...["--to", server.name, "--to-service", "back", "--to-protocol", "acp", ...more],
    );
    return { program, ...JSON.parse(await program.line(/token/)) };
  }
  const first = await launch();
  expect(parseToken(first.token).expiresAt.getTime()).toBeLessThanOrEqual(Date.now() + 3_601_000);
  await first.program.kill("SIGTERM");
  const second = await launch();
  expect(second.token).toBe(first.token);
  expect((await (await frontEnds.mcp(alice, first.token))("hi")).output).toBe("hi");
  await expect(eve.dial("acme/team/gateway", { service: "front" })).rejects.toEqual(failure("not_permitted"));
  await second.program.kill("SIGTERM");
  await launch("--new-token");
  await expect(alice.dial(first.token)).rejects.toEqual(failure("token_revoked"));
});

describe.skipIf(!hasNats)("between gRPC and NATS", () => {
  test("the official MCP client calls a streaming A2A agent", async () => {
    const { connect } = await between("mcp", "a2a", { near: (await testRelay()).url, far: (await startNats()).url });
    const { output, progress } = await (await connect())("one two three");
    expect(output).toBe("one two three");
    expect(progress.filter(Boolean)).toEqual(["thinking", "one", " two", " three"]);
  });

  test("the official A2A client calls server-everything, through the commands", async () => {
    const [near, far] = [(await testRelay()).url, (await startNats()).url];
    const everything = createRequire(import.meta.url).resolve("@modelcontextprotocol/server-everything/dist/index.js");
    const tokenOf = async (args, ...rest) =>
      JSON.parse(await start(CLI, [...args, "--json", "--home", tempDir(), ...rest]).line(/token/)).token;
    const target = await tokenOf(["mcp", "serve", "--relay", far], "--", process.execPath, everything);
    const token = await tokenOf([
      "bridge",
      "--serve",
      "a2a",
      "--from-relay",
      near,
      "--to",
      target,
      "--to-protocol",
      "mcp",
    ]);
    const client = closing(await connectA2a(await agent("alice", near), token));

    const { skills } = await client.getAgentCard();
    expect(skills.find(({ id }) => id === "get-sum").description).toContain('"required":["a","b"]');
    const outputOf = async (request) => valuesOf((await client.sendMessage(request)).artifacts[0]);
    const skill = (skillId) => ({ metadata: { skillId } });
    expect(await outputOf(say("hello", skill("echo")))).toEqual(["Echo: hello"]);
    expect((await outputOf(say([{ data: { skillId: "get-sum", arguments: { a: 2, b: 3 } } }])))[0]).toContain("5");
    expect((await outputOf(say([{ data: {} }], skill("get-tiny-image")))).some(Buffer.isBuffer)).toBe(true);

    const long = say([{ data: { duration: 0.3, steps: 3 } }], skill("trigger-long-running-operation"));
    const steps = (await all(client.sendMessageStream(long))).flatMap(
      ({ payload }) => payload.value.metadata?.progress ?? [],
    );
    expect(steps).toEqual([1, 2, 3]);

    for (const bad of [say("which?"), say("two and three", skill("get-sum"))]) {
      const { status } = await client.sendMessage(bad);
      expect([status.state, valuesOf(status.message)[0]]).toEqual([
        TaskState.TASK_STATE_FAILED,
        expect.stringMatching(/skillId to one of: echo|with a, b/),
      ]);
    }
  });
});
