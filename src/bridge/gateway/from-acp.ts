import { randomUUID } from "node:crypto";
import { type AcpMessage, type AcpPart, type AcpRunContext, serveAcp } from "../../acp/index.js";
import type { Service } from "../../adapter/service.js";
import { ownerOf } from "../../adapter/web.js";
import { abortable, onAbort } from "../../core/async.js";
import type { Listener } from "../../index.js";
import { readAcpPart, writeAcpPart } from "../codecs/acp.js";
import type { Part } from "../model.js";
import { type Backend, byPlainName, describe, questionOf, type Skill } from "./call.js";
import type { OpenCalls } from "./open-calls.js";

function partsOf(messages: AcpMessage[]): Part[] {
  return messages.flatMap(({ parts }) => parts.map(readAcpPart));
}

async function* run(
  calls: OpenCalls,
  skill: Skill,
  input: AcpMessage[],
  context: AcpRunContext,
): AsyncGenerator<AcpPart> {
  const request = { skill, parts: partsOf(input), owner: ownerOf(context.peer), conversationId: context.sessionId };
  const call = calls.open(randomUUID(), request);
  // The run's signal fires however the run ends.
  onAbort(context.signal, call.end);
  for (let event = await call.next(); event; ) {
    let answer: Part[] | undefined;
    if (event.type === "output") {
      yield* event.parts.map(writeAcpPart);
    } else if (event.type === "progress") {
      context.report({ message: event.text, progress: event.progress, total: event.total });
    } else {
      const asking = context.ask({ parts: questionOf(event).map(writeAcpPart) });
      answer = partsOf([await abortable(asking, call.signal)]);
    }
    event = await call.next(answer);
  }
}

/** Each skill or tool is an agent, and each call a run. */
export function serve(listener: Listener, backend: Backend, calls: OpenCalls): Service {
  return serveAcp(
    listener,
    [...byPlainName(backend.skills)].map(([name, skill]) => ({
      name,
      description: describe(skill),
      run: (input, context) => run(calls, skill, input, context),
    })),
  );
}
