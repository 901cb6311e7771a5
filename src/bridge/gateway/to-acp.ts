import { EventSourceParserStream } from "eventsource-parser/stream";
import { z } from "zod";
import { acpMessage, acpPart, isObject, jsonObject, parseAs } from "../../adapter/shapes.js";
import { readJson } from "../../adapter/web.js";
import { asConclaveError, ConclaveError } from "../../core/errors.js";
import { MAX_MESSAGE_BYTES } from "../../core/limits.js";
import { readAcpPart, writeAcpPart } from "../codecs/acp.js";
import type { Part } from "../model.js";
import { type Backend, type Call, type CallRequest, cancelledThere, type Endpoint, scopedId } from "./call.js";
import { type Canceller, cancellable } from "./canceller.js";

const failure = z.object({ message: z.string() });
const run = z.object({
  run_id: z.guid(),
  status: z.string(),
  await_request: z.object({ message: acpMessage }).nullish(),
  output: z.array(acpMessage).default([]),
  error: failure.nullish(),
});
const event = z.object({
  type: z.string(),
  run: run.optional(),
  part: acpPart.optional(),
  generic: jsonObject.optional(),
  error: failure.optional(),
});
const listing = z.object({ agents: z.array(z.object({ name: z.string(), description: z.string().nullish() })) });
const OVER = ["completed", "failed", "cancelled"];
/** A server may list only a few agents unless it is asked for more. */
const PAGE = 1000;

async function ask({ fetch, url }: Endpoint, path: string, signal?: AbortSignal, body?: object): Promise<Response> {
  const post = body && { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`${url.replace(/\/$/, "")}${path}`, { ...post, signal }).catch((error) => {
    throw asConclaveError(error, "unavailable", "The ACP server could not be reached. Check that it runs.");
  });
  if (response.ok) return response;
  const answer = await readJson(response).catch(() => undefined);
  const reason = isObject(answer) && typeof answer.message === "string" ? answer.message : "Check that it serves ACP.";
  throw new ConclaveError("unavailable", `The ACP server answered with status ${response.status}. ${reason}`);
}

function messageOf(parts: Part[]): object {
  return { role: "user", parts: parts.map(writeAcpPart) };
}

/** The events of a run. A server that does not stream answers with the run as it ended. */
async function* eventsOf(response: Response): AsyncGenerator<z.infer<typeof event>> {
  if (!response.body || !/^text\/event-stream/i.test(response.headers.get("content-type") ?? "")) {
    yield { type: "run", run: parseAs(run, await readJson(response), "ACP run") };
    return;
  }
  const parser = new EventSourceParserStream({ maxBufferSize: 2 * MAX_MESSAGE_BYTES });
  try {
    for await (const { data } of response.body.pipeThrough(new TextDecoderStream()).pipeThrough(parser)) {
      if (data !== "") yield parseAs(event, JSON.parse(data), "ACP event");
    }
  } catch (error) {
    throw asConclaveError(error, "unavailable", "The ACP server's stream broke off, or holds what is not an event.");
  }
}

async function* follow(endpoint: Endpoint, request: CallRequest, canceller: Canceller): Call {
  const start = { agent_name: request.skill.id, session_id: scopedId(request), input: [messageOf(request.parts)] };
  let response = await ask(endpoint, "/runs", canceller.signal, { ...start, mode: "stream" });
  let passed = 0;
  for (;;) {
    let latest: z.infer<typeof run> | undefined;
    for await (const { run, part, generic, error } of eventsOf(response)) {
      if (error) throw new ConclaveError("unavailable", error.message);
      if (run) {
        latest = run;
        const cancel = (signal: AbortSignal): Promise<unknown> =>
          ask(endpoint, `/runs/${run.run_id}/cancel`, signal, {}).then(readJson);
        canceller.track(OVER.includes(run.status) ? undefined : cancel);
        if (run.status === "awaiting") break;
      } else if (part) {
        passed++;
        yield { type: "output", id: "output", parts: [readAcpPart(part)], append: true };
      } else if (generic) {
        yield {
          type: "progress",
          text: typeof generic.message === "string" ? generic.message : JSON.stringify(generic),
        };
      }
    }
    // A server may put its output in the run without streaming the parts.
    const rest = (latest?.output ?? []).flatMap(({ parts }) => parts).slice(passed);
    passed += rest.length;
    if (rest.length > 0) yield { type: "output", id: "output", parts: rest.map(readAcpPart), append: true };
    if (latest?.status === "completed") return;
    if (latest?.status === "cancelled") throw cancelledThere();
    if (latest?.status !== "awaiting") {
      throw new ConclaveError("unavailable", latest?.error?.message ?? "The ACP run broke off.");
    }
    const answer = yield { type: "question", parts: latest.await_request?.message.parts.map(readAcpPart) ?? [] };
    const await_resume = { type: "message", message: messageOf(answer ?? []) };
    response = await ask(endpoint, `/runs/${latest.run_id}`, canceller.signal, { await_resume, mode: "stream" });
  }
}

export async function acpBackend(endpoint: Endpoint, signal?: AbortSignal): Promise<Backend> {
  const response = await ask(endpoint, `/agents?limit=${PAGE}`, signal);
  const { agents } = parseAs(listing, await readJson(response), "list of ACP agents");
  return {
    name: "ACP agents",
    description: "The agents of an Agent Communication Protocol server.",
    skills: agents.map(({ name, description }) => ({ id: name, description: description ?? name })),
    ...cancellable((request, canceller) => follow(endpoint, request, canceller)),
  };
}
