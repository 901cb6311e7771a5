// Runs a gateway's calls as A2A tasks.
import { randomUUID } from "node:crypto";
import { type SendMessageRequest, Task, TaskArtifactUpdateEvent, TaskStatusUpdateEvent } from "@a2a-js/sdk";
import { UnsupportedOperationError } from "@a2a-js/sdk/errors";
import {
  AgentEvent,
  type AgentExecutionEvent,
  type AgentExecutor,
  DefaultExecutionEventBusManager,
  type ExecutionEventBus,
  type RequestContext,
  ResultManager,
  resolveUserScope,
  type ServerCallContext,
} from "@a2a-js/sdk/server";
import { isObject, type JsonObject } from "../../adapter/shapes.js";
import { ignore, onAbort } from "../../core/async.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
import { writeA2aPart } from "../codecs/a2a.js";
import { compact, type Part } from "../model.js";
import { type CallEvent, questionOf, reasonOf, type Skill } from "./call.js";
import type { OpenCall, OpenCalls } from "./open-calls.js";
import { BoundedTaskStore } from "./task-store.js";
import { partsOf } from "./to-a2a.js";

type Ids = { taskId: string; contextId: string };

function statusEvent(
  { taskId, contextId }: Ids,
  state: string,
  parts: Part[] = [],
  metadata?: JsonObject,
): AgentExecutionEvent {
  const message = { messageId: randomUUID(), taskId, contextId, role: "ROLE_AGENT", parts: parts.map(writeA2aPart) };
  const status = { state: `TASK_STATE_${state}`, timestamp: new Date().toISOString() };
  const json = { taskId, contextId, status: parts.length > 0 ? { ...status, message } : status, metadata };
  return AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON(json as object));
}

function eventOf(ids: Ids, event: CallEvent): AgentExecutionEvent {
  if (event.type === "question") return statusEvent(ids, "INPUT_REQUIRED", questionOf(event));
  if (event.type === "progress") {
    const { text, progress, total } = event;
    return statusEvent(ids, "WORKING", text ? [{ kind: "text", text }] : [], compact({ progress, total }));
  }
  const artifact = { artifactId: event.id, parts: event.parts.map(writeA2aPart) };
  const json = { taskId: ids.taskId, contextId: ids.contextId, artifact, append: event.append };
  return AgentEvent.artifactUpdate(TaskArtifactUpdateEvent.fromJSON(json as object));
}

/** A2A has no field that picks a skill, so a caller names one in metadata or in a data part. */
function choose(skills: Skill[], { request, userMessage }: RequestContext): { skill: Skill; parts: Part[] } {
  let parts = partsOf(userMessage);
  let id: unknown = userMessage.metadata?.skillId ?? request.metadata?.skillId;
  const data = parts.find((part) => part.kind === "data")?.data;
  if (id === undefined && isObject(data) && typeof data.skillId === "string") {
    id = data.skillId;
    if ("arguments" in data) parts = [{ kind: "data", data: data.arguments }];
    else parts = parts.filter((part) => part.kind !== "data" || part.data !== data);
  }
  const skill = id === undefined && skills.length === 1 ? skills[0] : skills.find((each) => each.id === id);
  if (skill) return { skill, parts };
  const ids = skills.map((each) => each.id).join(", ");
  throw new ConclaveError("invalid_argument", `Set the message's metadata.skillId to one of: ${ids}.`);
}

export class Executor implements AgentExecutor {
  readonly buses = new DefaultExecutionEventBusManager();
  readonly store = new BoundedTaskStore();
  readonly #skills: Skill[];
  readonly #calls: OpenCalls;
  /** By task: the answer that the SDK has been given and has yet to execute. */
  readonly #answering = new Map<string, SendMessageRequest>();

  constructor(skills: Skill[], calls: OpenCalls) {
    this.#skills = skills;
    this.#calls = calls;
  }

  /**
   * Lets one answer through to a task that asked for it. The SDK would run any other message beside the task, and store
   * each of the task's events twice. Gives the way to withdraw, for a message that the SDK then refuses.
   */
  claim(request: SendMessageRequest, context: ServerCallContext): () => void {
    const taskId = request.message?.taskId ?? "";
    const call = this.#calls.get(taskId);
    if (call?.owner !== resolveUserScope(context)) return ignore;
    if (!call.waiting || this.#answering.has(taskId)) {
      throw new UnsupportedOperationError("The task is working. It takes a message only when it asks for input.");
    }
    this.#answering.set(taskId, request);
    return () => void (this.#answering.get(taskId) === request && this.#answering.delete(taskId));
  }

  async execute(request: RequestContext, bus: ExecutionEventBus): Promise<void> {
    const { taskId, contextId, task, userMessage } = request;
    const fresh = Task.fromJSON({ id: taskId, contextId, status: { state: "TASK_STATE_WORKING" } });
    const open = this.#calls.get(taskId);
    this.#answering.delete(taskId);
    bus.publish(AgentEvent.task(task ? { ...task, status: fresh.status } : { ...fresh, history: [userMessage] }));
    try {
      if (task && !open) throw new ConclaveError("not_found", "The question has expired. Start a new task.");
      const call = open ?? this.#open(request, bus);
      for (let event = await call.next(open && partsOf(userMessage)); event; event = await call.next()) {
        bus.publish(eventOf(request, event));
        if (event.type === "question") return;
      }
      bus.publish(statusEvent(request, "COMPLETED"));
    } catch (error) {
      this.#calls.get(taskId)?.end();
      const state = hasCode(error, "aborted") ? "CANCELED" : "FAILED";
      bus.publish(statusEvent(request, state, [{ kind: "text", text: reasonOf(error) }]));
    }
  }

  /** The SDK has checked that the task is this caller's. A running `execute` reports the cancellation itself. */
  async cancelTask(taskId: string): Promise<void> {
    this.#calls.get(taskId)?.end();
  }

  #open(request: RequestContext, bus: ExecutionEventBus): OpenCall {
    const { taskId, contextId: conversationId, context } = request;
    const owner = resolveUserScope(context);
    const call = this.#calls.open(taskId, { ...choose(this.#skills, request), owner, conversationId });
    // A call that ends at a question has no `execute` to say so, and perhaps no reader to store it.
    onAbort(call.signal, () => {
      if (!call.waiting) return;
      const event = statusEvent(request, "CANCELED");
      bus.publish(event);
      this.buses.cleanupByTaskId(taskId, context);
      new ResultManager(this.store, context).processEvent(event).catch(ignore);
    });
    return call;
  }
}
