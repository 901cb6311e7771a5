import { randomUUID } from "node:crypto";
import * as zed from "@agentclientprotocol/sdk";
import { acpClientStream, serveAcp } from "agent-conclave/acp";
import { serveHttp, tunnelFetch } from "agent-conclave/http";
import { describe, expect, test } from "vitest";
import { failure } from "../support/agents.js";
import { testRelay } from "../support/relays.js";
import { acpAgent, acpClient, all, closing, listening } from "./fixtures.js";

describe("Agent Communication Protocol", () => {
  async function served(relay) {
    const { listener, token, caller } = await listening(relay);
    const { seen, agent } = acpAgent();
    const service = closing(serveAcp(listener, agent));
    return { seen, service, connect: async (name) => acpClient(await caller(name), token) };
  }
  const contents = (run) => run.output.flatMap(({ parts }) => parts.map((part) => part.content));
  const answer = { type: "message", message: { parts: [{ content: "Oslo" }] } };
  const refused = (code) => expect.objectContaining({ error: expect.objectContaining({ code }) });

  test("discovery, and sync, async and streaming runs", async () => {
    const { connect, seen } = await served((await testRelay()).url);
    const client = await connect();
    await client.ping();
    expect(await client.agents()).toEqual([await client.agent("write")]);
    expect(contents(await client.runSync("write", "one two"))).toEqual(["one", " two"]);
    expect(seen.requests[0].peer.name).toBe("acme/team/alice");

    const { run_id } = await client.runAsync("write", "later");
    await expect.poll(async () => (await client.runStatus(run_id)).status).toBe("completed");

    const events = await all(client.runStream("write", "one two"));
    expect(events.map(({ type }) => type).join(" ")).toBe(
      "run.created run.in-progress generic message.created message.part message.part message.completed run.completed",
    );
    expect(await client.runEvents(events[0].run.run_id)).toEqual(events);

    const session = randomUUID();
    expect((await client.withSession((inner) => inner.runSync("write", "hi"), session)).session_id).toBe(session);
  });

  test("await and resume, sync and streaming", async () => {
    const client = await (await served()).connect();
    const run = await client.runSync("write", "ask");
    expect(run).toMatchObject({
      status: "awaiting",
      await_request: { message: { parts: [{ content: "Which city?" }] } },
    });
    expect(contents(await client.runResumeSync(run.run_id, answer))).toEqual(["Oslo"]);
    await expect(client.runResumeSync(run.run_id, answer)).rejects.toEqual(refused("invalid_input"));

    const paused = (await all(client.runStream("write", "ask"))).at(-1);
    expect(paused.type).toBe("run.awaiting");
    expect(contents((await all(client.runResumeStream(paused.run.run_id, answer))).at(-1).run)).toEqual(["Oslo"]);
  });

  test("failure, cancellation and closing", async () => {
    const { connect, seen, service } = await served();
    const client = await connect();
    expect(await client.runSync("write", "fail")).toMatchObject({ status: "failed", error: { message: "out of ink" } });
    await expect(client.runSync("nobody", "hi")).rejects.toEqual(refused("not_found"));
    await expect(client.runSync("write", { content: "!", content_encoding: "base64" })).rejects.toEqual(
      refused("invalid_input"),
    );

    const { run_id } = await client.runAsync("write", "wait");
    await client.runCancel(run_id);
    expect(await client.runStatus(run_id)).toMatchObject({ status: "cancelled", output: [] });
    await client.runSync("write", "ask");
    await service.close();
    expect(seen.cancelled).toHaveLength(2);
  });

  test("a run is its caller's alone, and one caller cannot take all the room", async () => {
    const { connect } = await served();
    const [alice, impostor] = [await connect("alice"), await connect("alice")];
    const [{ run_id }] = await Promise.all(Array.from({ length: 100 }, () => alice.runSync("write", "ask")));
    await expect(alice.runSync("write", "ask")).rejects.toEqual(refused("server_error"));
    for (const method of ["runStatus", "runEvents", "runCancel", "runResumeSync"]) {
      await expect(impostor[method](run_id, answer)).rejects.toEqual(refused("not_found"));
    }
    expect((await impostor.runSync("write", "hi")).status).toBe("completed");
  });

  test("an agent needs a plain name of its own", async () => {
    const { listener } = await listening();
    const { agent } = acpAgent();
    expect(() => serveAcp(listener, [agent, agent])).toThrow(failure("invalid_argument"));
    expect(() => serveAcp(listener, { ...agent, name: "a/b" })).toThrow(failure("invalid_argument"));
  });
});

test("Agent Connect Protocol: descriptor, threads, runs and interrupts cross the tunnel", async () => {
  // Written from the specification, version 0.2.3. No implementation of it runs on Node.
  const [agent_id, thread_id, run_id] = [randomUUID(), randomUUID(), randomUUID()];
  const descriptor = {
    metadata: { ref: { name: "mailer", version: "1" }, description: "Sends mail." },
    specs: { capabilities: { threads: true, interrupts: true }, input: {}, output: {}, config: {} },
  };
  const interrupt = { interrupt_type: "approval", subject: "Hello" };
  const run = { run_id, agent_id, thread_id };
  const log = [];
  const sse = new TransformStream();
  const stream = sse.writable.getWriter();
  const emit = (id, data) =>
    stream.write(Buffer.from(`id: ${id}\nevent: agent_event\ndata: ${JSON.stringify({ run_id, ...data })}\n\n`));
  const routes = {
    [`GET /agents/${agent_id}/descriptor`]: () => Response.json(descriptor),
    "POST /threads": () => Response.json({ thread_id, status: "idle" }),
    [`POST /threads/${thread_id}/runs/stream`]: () =>
      new Response(sse.readable, {
        headers: { "content-type": "text/event-stream" },
      }),
    [`POST /threads/${thread_id}/runs/${run_id}`]: () => Response.json({ ...run, status: "pending" }),
    [`GET /threads/${thread_id}/runs/${run_id}/wait`]: () =>
      Response.json({ run: { ...run, status: "success" }, output: { type: "result", values: log.at(-2) } }),
    [`POST /threads/${thread_id}/runs/${run_id}/cancel?action=rollback`]: () => new Response(null, { status: 204 }),
  };
  const { listener, token, caller } = await listening();
  closing(
    serveHttp(listener, async (request) => {
      const { pathname, search } = new URL(request.url);
      log.push(request.body && (await request.json()));
      return routes[`${request.method} ${pathname}${search}`]?.() ?? Response.json("No such run.", { status: 404 });
    }),
  );
  const fetch = closing(tunnelFetch(await caller(), token));
  const post = (path, body) => fetch(path, { method: "POST", body: JSON.stringify(body) });

  expect(await (await fetch(`/agents/${agent_id}/descriptor`)).json()).toEqual(descriptor);
  const runs = `/threads/${(await (await post("/threads", {})).json()).thread_id}/runs`;
  const events = (await post(`${runs}/stream`, { agent_id, input: { to: "ops" } })).body.getReader();
  expect(log.at(-1)).toEqual({ agent_id, input: { to: "ops" } });
  emit(1, { type: "interrupt", status: "interrupted", interrupt });
  expect(Buffer.from((await events.read()).value).toString()).toMatch(/^id: 1\nevent: agent_event\n.*"approval"/);
  stream.close();
  expect((await events.read()).done).toBe(true);

  const approval = { interrupt_type: "approval", approved: true };
  expect(await (await post(`${runs}/${run_id}`, approval)).json()).toMatchObject({ status: "pending" });
  expect((await (await fetch(`${runs}/${run_id}/wait`)).json()).output.values).toEqual(approval);
  expect((await post(`${runs}/${run_id}/cancel?action=rollback`)).status).toBe(204);
  const missing = await fetch("/runs/none");
  expect([missing.status, await missing.json()]).toEqual([404, "No such run."]);
});

test("Agent Client Protocol: a prompt with updates and a permission request, past a stray message", async () => {
  const { listener, token, caller } = await listening((await testRelay()).url);
  const [session, { value: accepted }] = await Promise.all([
    (await caller()).dial(token),
    listener[Symbol.asyncIterator]().next(),
  ]);
  const warnings = [];
  const connection = zed
    .agent({ name: "coder" })
    .onRequest("initialize", () => ({ protocolVersion: zed.PROTOCOL_VERSION }))
    .onRequest("session/new", () => ({ sessionId: "s1" }))
    .onRequest("session/prompt", async ({ params: { sessionId }, client }) => {
      const { outcome } = await client.request("session/request_permission", {
        sessionId,
        toolCall: { toolCallId: "t1" },
        options: [{ optionId: "yes", name: "Yes", kind: "allow_once" }],
      });
      const update = { sessionUpdate: "agent_message_chunk", content: { type: "text", text: outcome.optionId } };
      await client.notify("session/update", { sessionId, update });
      return { stopReason: "end_turn" };
    })
    .connect(acpClientStream(accepted, { onWarning: (warning) => warnings.push(warning) }));

  await session.send({ protocol: "acp-client", payload: "not JSON" });
  const updates = [];
  const result = await zed
    .client({ name: "editor" })
    .onRequest("session/request_permission", () => ({ outcome: { outcome: "selected", optionId: "yes" } }))
    .onNotification("session/update", ({ params }) => void updates.push(params.update.content.text))
    .connectWith(acpClientStream(session), async (agent) => {
      await agent.request("initialize", { protocolVersion: zed.PROTOCOL_VERSION });
      const { sessionId } = await agent.request("session/new", { cwd: "/", mcpServers: [] });
      return agent.request("session/prompt", { sessionId, prompt: [{ type: "text", text: "go" }] });
    });
  expect(result.stopReason).toBe("end_turn");
  expect(updates).toEqual(["yes"]);
  expect(warnings).toEqual([failure("invalid_argument")]);
  await connection.closed;
});
