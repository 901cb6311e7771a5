import { AgentCard, type Message, type SendMessageRequest, type StreamResponse, type Task } from "@a2a-js/sdk";
import { DefaultRequestHandler, type ServerCallContext } from "@a2a-js/sdk/server";
import { serveA2a } from "../../a2a/index.js";
import type { Service } from "../../adapter/service.js";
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

  override async sendMessage(request: SendMessageRequest, context: ServerCallContext): Promise<Message | Task> {
    const release = this.#executor.claim(request, context);
    return super.sendMessage(withoutReferences(request), context).finally(release);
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
