import { randomUUID } from "node:crypto";
import { createRequire } from "node:module";
import { AgentCard, SendMessageRequest, Task, TaskArtifactUpdateEvent, TaskStatusUpdateEvent } from "@a2a-js/sdk";
import { AgentEvent, DefaultRequestHandler, InMemoryTaskStore } from "@a2a-js/sdk/server";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { memoryTransport } from "agent-conclave";
import { tunnelFetch } from "agent-conclave/http";
import { mcpTransport } from "agent-conclave/mcp";
import { onTestFinished } from "vitest";
import { agent } from "../support/agents.js";

/** Its ES module does not load on Node 20. */
export const acpSdk = createRequire(import.meta.url)("acp-sdk");

export function closing(thing) {
  onTestFinished(() => thing.close());
  return thing;
}

export async function all(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

/** A listener with its token, and a way to make agents on its relay. */
export async function listening(relay = memoryTransport()) {
  const listener = await (await agent("server", relay)).listen();
  return { listener, token: await listener.invite(), caller: (name = "alice") => agent(name, relay) };
}

export const acpClient = (caller, token) =>
  new acpSdk.Client({ baseUrl: "http://conclave.invalid", fetch: closing(tunnelFetch(caller, token)) });

export async function mcpClient(caller, token, capabilities = {}) {
  const client = closing(new Client({ name: "test", version: "1" }, { capabilities }));
  await client.connect(mcpTransport(await caller.dial(token)));
  return client;
}

export const say = (content, fields = {}, configuration = undefined) =>
  SendMessageRequest.fromJSON({
    message: {
      messageId: randomUUID(),
      role: "ROLE_USER",
      parts: typeof content === "string" ? [{ text: content }] : content,
      ...fields,
    },
    configuration,
  });

export const valuesOf = (holder) => holder.parts.map((part) => part.content.value);

/**
 * An agent on the official SDK. "fail" fails, "ask" asks, "wait" works until it is released or cancelled, "reply"
 * answers without a task, "echo" gives its input back, and any other text is streamed back word by word.
 */
export function a2aAgent(capabilities = { streaming: true }) {
  const seen = { requests: [], cancelled: [], waiting: new Map() };
  const update = (bus, { taskId, contextId }, state, text) => {
    const message = text && { messageId: randomUUID(), role: "ROLE_AGENT", parts: [{ text }] };
    const status = { state: `TASK_STATE_${state}`, message };
    bus.publish(AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON({ taskId, contextId, status })));
  };
  const executor = {
    async execute(request, bus) {
      const { taskId, contextId, userMessage, task } = request;
      const [text] = valuesOf(userMessage);
      seen.requests.push(request);
      if (text === "reply") return bus.publish(AgentEvent.message(say("replied", { role: "ROLE_AGENT" }).message));
      const output = (parts, append) => {
        const event = TaskArtifactUpdateEvent.fromJSON({ taskId, contextId, artifact: { artifactId: "a" }, append });
        bus.publish(AgentEvent.artifactUpdate({ ...event, artifact: { ...event.artifact, parts } }));
      };
      const fresh = Task.fromJSON({ id: taskId, contextId, status: { state: "TASK_STATE_SUBMITTED" } });
      bus.publish(AgentEvent.task(task ?? fresh));
      update(bus, request, "WORKING", "thinking");
      if (text === "fail") return update(bus, request, "FAILED", "out of ink");
      if (text === "ask") return update(bus, request, "INPUT_REQUIRED", "Which city?");
      if (text === "wait") await new Promise((resolve) => seen.waiting.set(taskId, resolve));
      if (seen.cancelled.includes(taskId)) return;
      if (text === "echo") output(userMessage.parts, false);
      else for (const [index, word] of text.split(/(?= )/).entries()) output(say(word).message.parts, index > 0);
      update(bus, request, "COMPLETED");
    },
    async cancelTask(taskId, bus) {
      seen.cancelled.push(taskId);
      update(
        bus,
        seen.requests.find((request) => request.taskId === taskId),
        "CANCELED",
      );
      seen.waiting.get(taskId)?.();
    },
  };
  const card = AgentCard.fromJSON({
    name: "Scribe",
    description: "Writes.",
    version: "1",
    capabilities,
    supportedInterfaces: [{ url: "http://elsewhere.invalid/", protocolBinding: "JSONRPC", protocolVersion: "1.0" }],
    skills: [{ id: "write", name: "Write", description: "Writes things down.", tags: ["text"] }],
  });
  return { seen, handler: new DefaultRequestHandler(card, new InMemoryTaskStore(), executor) };
}

/** The same behaviour in ACP. */
export function acpAgent() {
  const seen = { requests: [], cancelled: [], waiting: new Map() };
  async function* run(input, context) {
    let text = input[0].parts[0].content;
    const { signal, sessionId } = context;
    seen.requests.push({ ...context, contextId: sessionId });
    context.report({ message: "thinking" });
    if (text === "fail") throw new Error("out of ink");
    if (text === "echo") return yield* input[0].parts;
    try {
      if (text === "ask") text = (await context.ask("Which city?")).parts[0].content;
      if (text === "wait") {
        await new Promise((resolve, reject) => {
          seen.waiting.set(sessionId, resolve);
          signal.addEventListener("abort", reject);
        });
      }
    } catch {
      seen.cancelled.push(sessionId);
    }
    yield* text.split(/(?= )/);
  }
  return { seen, agent: { name: "write", description: "Writes things down.", run } };
}
