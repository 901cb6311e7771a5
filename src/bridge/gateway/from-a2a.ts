import { AgentCard, type SendMessageRequest, type StreamResponse, type Task } from "@a2a-js/sdk";
import { DefaultRequestHandler, type ServerCallContext } from "@a2a-js/sdk/server";
import { serveA2a } from "../../a2a/index.js";
import { drain } from "../../adapter/drain.js";
import type { Service } from "../../adapter/service.js";
import { ignore } from "../../core/async.js";
import type { Listener } from "../../index.js";
import { Executor } from "./a2a-executor.js";
import { type Backend, describe } from "./call.js";
import type { OpenCalls } from "./open-calls.js";

/** Screens messages before the SDK acts on them. */
class Handler extends DefaultRequestHandler {
  readonly #executor: Executor;

  constructor(card: AgentCard, executor: Executor) {
    super(card, executor.store, executor, executor.buses);
    this.#executor = executor;
  }

  /** Reads the stream instead, because the SDK's own way copies the whole task at each event. */
  override async sendMessage(request: SendMessageRequest, context: ServerCallContext): Promise<Task> {
    const { returnImmediately, historyLength } = request.configuration ?? {};
    const events = this.sendMessageStream(request, context);
    // The executor's first event is always the task.
    const task = ((await events.next()).value as StreamResponse).payload?.value as Task;
    const settled = drain(events);
    if (!returnImmediately)
      return settled.then(() => this.getTask({ tenant: "", id: task.id, historyLength }, context));
    settled.catch(ignore);
    return task;
  }

  override async *sendMessageStream(
    request: SendMessageRequest,
    context: ServerCallContext,
  ): AsyncGenerator<StreamResponse, void, undefined> {
    const release = this.#executor.claim(request, context);
    try {
      yield* super.sendMessageStream(withoutReferences(request), context);
    } finally {
      release();
    }
  }
}

/** No back end can use them, and the SDK prints each id that it does not know. */
function withoutReferences(request: SendMessageRequest): SendMessageRequest {
  return { ...request, message: request.message && { ...request.message, referenceTaskIds: [] } };
}

/** Each tool or agent is a skill, and each call a task. */
export function serve(listener: Listener, backend: Backend, calls: OpenCalls): Service {
  const modes = ["text/plain", "application/json"];
  const card = AgentCard.fromJSON({
    name: backend.name,
    description: backend.description,
    version: "1",
    capabilities: { streaming: true },
    defaultInputModes: modes,
    defaultOutputModes: modes,
    skills: backend.skills.map((skill) => ({
      id: skill.id,
      name: skill.id,
      description: describe(skill),
      tags: ["gateway"],
    })),
  });
  const executor = new Executor(backend.skills, calls);
  return serveA2a(listener, new Handler(card, executor));
}
