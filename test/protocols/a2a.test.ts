import { once } from "node:events";
import { Task, TaskState } from "@a2a-js/sdk";
import { ClientFactory, DefaultAgentCardResolver, JsonRpcTransportFactory } from "@a2a-js/sdk/client";
import { PushNotificationNotSupportedError, TaskNotFoundError } from "@a2a-js/sdk/errors";
import { connectA2a, serveA2a } from "agent-conclave/a2a";
import { serveHttp, tunnelFetch } from "agent-conclave/http";
import { describe, expect, test } from "vitest";
import { failure } from "../support/agents.js";
import { testRelay } from "../support/relays.js";
import { a2aAgent, all, closing, listening, say, valuesOf } from "./fixtures.js";

async function served({ version, capabilities, relay } = {}) {
  const { listener, token, caller } = await listening(relay);
  const { seen, handler } = a2aAgent(capabilities);
  closing(serveA2a(listener, handler));
  const connect = async (name) => closing(await connectA2a(await caller(name), token, { version }));
  return { seen, token, caller, connect };
}

const stateOf = async (client, id) => (await client.getTask({ id })).status.state;

describe.each(["1.0", "0.3"])("A2A %s", (version) => {
  test("card, send, streaming, get and more input", async () => {
    const { connect, seen } = await served({ version, relay: (await testRelay()).url });
    const client = await connect();
    expect(client.protocolVersion).toBe(version);
    expect(await client.getAgentCard()).toMatchObject({ name: "Scribe", skills: [{ id: "write" }] });

    const task = await client.sendMessage(say("one two"));
    expect(valuesOf(task.artifacts[0])).toEqual(["one", " two"]);
    expect(Task.toJSON(await client.getTask({ id: task.id }))).toEqual(Task.toJSON(task));
    expect(seen.requests[0].context.requestedVersion).toBe(version);
    expect(seen.requests[0].context.state.get("peer").name).toBe("acme/team/alice");

    const events = await all(client.sendMessageStream(say("one two")));
    const kinds = ["task", "statusUpdate", "artifactUpdate", "artifactUpdate", "statusUpdate"];
    expect(events.map(({ payload }) => payload.$case)).toEqual(kinds);

    const asked = await client.sendMessage(say("ask"));
    expect(asked.status.state).toBe(TaskState.TASK_STATE_INPUT_REQUIRED);
    const answered = await client.sendMessage(say("Oslo", { taskId: asked.id }));
    expect(valuesOf(answered.artifacts[0])).toEqual(["Oslo"]);
  });

  test("cancel and resubscribe", async () => {
    const { connect, seen } = await served({ version });
    const client = await connect();
    const { id } = await client.sendMessage(say("wait", {}, { returnImmediately: true }));
    const events = client.resubscribeTask({ id });
    expect((await events.next()).value.payload.value.id).toBe(id);
    expect((await client.cancelTask({ id })).status.state).toBe(TaskState.TASK_STATE_CANCELED);
    expect((await all(events)).at(-1).payload.value.status.state).toBe(TaskState.TASK_STATE_CANCELED);
    expect(seen.cancelled).toEqual([id]);
  });

  test("a task is its caller's alone, even against another who claims the same name", async () => {
    const { connect, seen } = await served({ version });
    const [alice, impostor] = [await connect("alice"), await connect("alice")];
    const { id } = await alice.sendMessage(say("ask"));
    await expect(impostor.getTask({ id })).rejects.toBeInstanceOf(TaskNotFoundError);
    await expect(impostor.cancelTask({ id })).rejects.toBeInstanceOf(TaskNotFoundError);
    await expect(impostor.sendMessage(say("Oslo", { taskId: id }))).rejects.toBeInstanceOf(TaskNotFoundError);
    await expect(all(impostor.resubscribeTask({ id }))).rejects.toBeInstanceOf(TaskNotFoundError);
    expect(await stateOf(alice, id)).toBe(TaskState.TASK_STATE_INPUT_REQUIRED);
    expect(seen.requests).toHaveLength(1);
  });

  test("push notifications are refused", async () => {
    const { connect, seen } = await served({ version, capabilities: { pushNotifications: true } });
    const client = await connect();
    expect((await client.getAgentCard()).capabilities.pushNotifications).toBe(false);
    const request = say("one", {}, { taskPushNotificationConfig: { url: "http://conclave.invalid/hook" } });
    await expect(client.sendMessage(request)).rejects.toBeInstanceOf(PushNotificationNotSupportedError);
    expect(seen.requests).toEqual([]);
  });
});

test("a task whose stream was dropped still finishes, and a new session finds it", async () => {
  const { seen, token, caller } = await served();
  const alice = await caller();
  const first = await connectA2a(alice, token);
  const { id } = (await first.sendMessageStream(say("wait")).next()).value.payload.value;
  await first.close();
  const second = closing(await connectA2a(alice, token));
  expect((await second.listTasks({ status: 0 })).tasks.map((task) => task.id)).toEqual([id]);
  seen.waiting.get(id)();
  await expect.poll(() => stateOf(second, id)).toBe(TaskState.TASK_STATE_COMPLETED);
});

test("the SDK's own factory needs nothing but tunnelFetch", async () => {
  const { token, caller } = await served();
  const fetchImpl = closing(tunnelFetch(await caller(), token));
  const factory = new ClientFactory({
    transports: [new JsonRpcTransportFactory({ fetchImpl })],
    cardResolver: new DefaultAgentCardResolver({ fetchImpl }),
  });
  const client = await factory.createFromUrl("http://conclave.invalid");
  expect(valuesOf(await client.sendMessage(say("reply")))).toEqual(["replied"]);
});

test("bad requests get JSON-RPC errors", async () => {
  const { token, caller } = await served();
  const fetch = closing(tunnelFetch(await caller(), token));
  const codeOf = async (body, version) =>
    (await (await fetch("/", { method: "POST", body, headers: { "A2A-Version": version } })).json()).error.code;
  const call = JSON.stringify({ jsonrpc: "2.0", id: 1, method: "Nothing", params: {} });
  expect(await codeOf("{", "1.0")).toBe(-32700);
  expect(await codeOf("[]", "1.0")).toBe(-32600);
  expect(await codeOf(call, "1.0")).toBe(-32601);
  expect(await codeOf(call, "9.0")).toBe(-32009);
});

test("a target without a card is not_found", async () => {
  const { listener, token, caller } = await listening();
  closing(serveHttp(listener, () => new Response("", { status: 404 })));
  await expect(connectA2a(await caller(), token)).rejects.toEqual(failure("not_found"));
});

test("a target that never answers gives timeout", async () => {
  const { listener, token, caller } = await listening();
  closing(serveHttp(listener, ({ signal }) => once(signal, "abort")));
  await expect(connectA2a(await caller(), token, { timeoutMs: 200 })).rejects.toEqual(failure("timeout"));
});

test("the card names the address that it is given", async () => {
  const { listener, token, caller } = await listening();
  const url = "http://forwarded.invalid/";
  closing(serveA2a(listener, a2aAgent().handler, { url }));
  const card = await (await closing(tunnelFetch(await caller(), token))("/.well-known/agent-card.json")).json();
  expect(card).toMatchObject({ url, supportedInterfaces: [{ url }, { url }] });
});
