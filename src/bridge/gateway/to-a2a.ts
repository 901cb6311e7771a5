import { randomUUID } from "node:crypto";
import {
  Part as A2aPart,
  type Artifact,
  CancelTaskRequest,
  GetTaskRequest,
  SendMessageRequest,
  type StreamResponse,
  TaskState,
  type TaskStatus,
} from "@a2a-js/sdk";
import type { Client } from "@a2a-js/sdk/client";
import { a2aClient } from "../../adapter/a2a-client.js";
import type { A2aWirePart } from "../../adapter/shapes.js";
import { backoffMs, sleep } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { readA2aPart, writeA2aPart } from "../codecs/a2a.js";
import type { Part } from "../model.js";
import {
  type Backend,
  type Call,
  type CallEvent,
  type CallRequest,
  cancelledThere,
  type Endpoint,
  reasonOf,
  scopedId,
  summaryOf,
} from "./call.js";
import { type Canceller, cancellable } from "./canceller.js";

type Update = NonNullable<StreamResponse["payload"]>;

const RUNNING = [TaskState.TASK_STATE_SUBMITTED, TaskState.TASK_STATE_WORKING];
const ASKING = [TaskState.TASK_STATE_INPUT_REQUIRED, TaskState.TASK_STATE_AUTH_REQUIRED];

export function partsOf(holder: { parts: A2aPart[] } | undefined): Part[] {
  return (holder?.parts ?? []).map((part) => readA2aPart(A2aPart.toJSON(part) as A2aWirePart));
}

/** `fetch` gives a `TypeError` for a body that is cut, or silent for five minutes. The SDK refuses an event above 4 MiB. */
function spoilsOnlyTheStream(error: unknown): boolean {
  return error instanceof TypeError || /^SSE [\w ]+ exceeded the maximum/.test(reasonOf(error));
}

/** One call, which is one task. */
class TaskFollower {
  readonly #client: Client;
  readonly #streaming: boolean;
  readonly #request: CallRequest;
  readonly #canceller: Canceller;
  /** How many parts of each artifact were passed on. */
  readonly #passed = new Map<string, number>();
  #task: { id: string; contextId: string } | undefined;
  #status: TaskStatus | undefined;

  constructor(client: Client, streaming: boolean, request: CallRequest, canceller: Canceller) {
    this.#client = client;
    this.#streaming = streaming;
    this.#request = request;
    this.#canceller = canceller;
  }

  async *run(): Call {
    for (let parts = this.#request.parts; ; ) {
      for await (const update of this.#updates(parts)) yield* this.#apply(update);
      // An agent that answers with a message has no task.
      if (!this.#status) return this.#canceller.track(undefined);
      const { state, message } = this.#status;
      const said = partsOf(message);
      if (ASKING.includes(state)) {
        parts = (yield { type: "question", parts: said }) ?? [];
        continue;
      }
      this.#canceller.track(undefined);
      if (state === TaskState.TASK_STATE_CANCELED) throw cancelledThere();
      if (state !== TaskState.TASK_STATE_COMPLETED) {
        throw new ConclaveError("unavailable", summaryOf(said) || "The A2A task failed.");
      }
      if (said.length > 0) yield { type: "output", id: "status", parts: said, append: true };
      return;
    }
  }

  /** Sends, then polls if the answer or its stream ends while the task still runs. */
  async *#updates(parts: Part[]): AsyncGenerator<Update> {
    const options = { signal: this.#canceller.signal };
    const request = SendMessageRequest.fromJSON({
      message: {
        messageId: randomUUID(),
        role: "ROLE_USER",
        contextId: this.#task?.contextId ?? scopedId(this.#request),
        taskId: this.#task?.id,
        parts: parts.map(writeA2aPart) as object[],
        metadata: { skillId: this.#request.skill.id },
      },
      // A blocking send would keep back the id that a cancellation needs, and the history would repeat the input.
      configuration: { returnImmediately: !this.#streaming && !this.#task, historyLength: 0 },
    });
    if (this.#streaming) {
      yield* this.#stream(request);
    } else {
      const value = await this.#client.sendMessage(request, options);
      yield "messageId" in value ? { $case: "message", value } : { $case: "task", value };
    }
    for (let attempt = 0; this.#running; attempt++) {
      await sleep(backoffMs(attempt, 50, 2000), options.signal);
      const query = GetTaskRequest.fromJSON({ id: this.#task?.id, historyLength: 0 });
      yield { $case: "task", value: await this.#client.getTask(query, options) };
    }
  }

  async *#stream(request: SendMessageRequest): AsyncGenerator<Update> {
    try {
      for await (const { payload } of this.#client.sendMessageStream(request, { signal: this.#canceller.signal })) {
        if (payload) yield payload;
        // Unlike the other pauses, this one leaves the stream open.
        if (payload?.$case === "statusUpdate" && this.#status?.state === TaskState.TASK_STATE_AUTH_REQUIRED) break;
      }
    } catch (error) {
      if (!this.#running || !spoilsOnlyTheStream(error)) throw error;
    }
  }

  get #running(): boolean {
    return this.#status !== undefined && RUNNING.includes(this.#status.state);
  }

  *#apply(update: Update): Generator<CallEvent> {
    if (update.$case === "message") {
      this.#status = undefined;
      yield { type: "output", id: "message", parts: partsOf(update.value), append: true };
    } else if (update.$case === "artifactUpdate") {
      if (update.value.artifact) yield this.#output(update.value.artifact, update.value.append);
    } else {
      const { contextId, status } = update.value;
      const id = update.$case === "task" ? update.value.id : update.value.taskId;
      this.#task = { id, contextId };
      this.#canceller.track((signal) => this.#client.cancelTask(CancelTaskRequest.fromJSON({ id }), { signal }));
      const isNews = update.$case === "statusUpdate" || status?.message?.messageId !== this.#status?.message?.messageId;
      this.#status = status;
      if (status && RUNNING.includes(status.state) && isNews) {
        yield { type: "progress", text: summaryOf(partsOf(status.message)) };
      }
      for (const artifact of update.$case === "task" ? update.value.artifacts : []) {
        const parts = artifact.parts.slice(this.#passed.get(artifact.artifactId) ?? 0);
        if (parts.length > 0) yield this.#output({ ...artifact, parts }, true);
      }
    }
  }

  #output(artifact: Artifact, append: boolean): CallEvent {
    const { artifactId: id, parts } = artifact;
    this.#passed.set(id, (append ? (this.#passed.get(id) ?? 0) : 0) + parts.length);
    return { type: "output", id, parts: partsOf(artifact), append };
  }
}

export async function a2aBackend({ fetch, url }: Endpoint, signal: AbortSignal): Promise<Backend> {
  const { client, card } = await a2aClient(fetch, url, { signal });
  // This asks for the extended card if there is one, which an agent may keep from a caller without credentials.
  const { name, description, skills, capabilities } = await client.getAgentCard({ signal }).catch(() => card);
  return {
    name,
    description,
    skills:
      skills.length > 0
        ? skills.map((skill) => ({ id: skill.id, description: skill.description || skill.name }))
        : [{ id: name, description }],
    ...cancellable((request, canceller) =>
      new TaskFollower(client, capabilities?.streaming === true, request, canceller).run(),
    ),
  };
}
