// The HTTP interface of the Agent Communication Protocol. Its JavaScript SDK has a client only.
import { randomUUID } from "node:crypto";
import { z } from "zod";
import { drain } from "../adapter/drain.js";
import { acpMessage, type JsonObject, parseAs } from "../adapter/shapes.js";
import { eventStream, ownerOf, readJson } from "../adapter/web.js";
import { ConclaveError, type ErrorCode } from "../core/errors.js";
import { quoted } from "../core/text.js";
import type { Member } from "../index.js";
import { Run } from "./run.js";
import type { AcpAgent } from "./types.js";

const MAX_OPEN_RUNS = 1000;
const MAX_OPEN_RUNS_PER_CALLER = 100;
const MAX_KEPT_RUNS = 2000;
const MAX_KEPT_BYTES = 256 * 1024 * 1024;
const MAX_AWAITING_MS = 3_600_000;

const mode = z.enum(["sync", "async", "stream"]).default("sync");
const creation = z.object({ agent_name: z.string(), session_id: z.guid().nullish(), input: z.array(acpMessage), mode });
const resumption = z.object({ await_resume: z.object({ type: z.literal("message"), message: acpMessage }), mode });

const FAILURES: Partial<Record<ErrorCode, [status: number, code: string]>> = {
  not_found: [404, "not_found"],
  not_permitted: [403, "invalid_input"],
  invalid_argument: [422, "invalid_input"],
  too_large: [413, "invalid_input"],
  overloaded: [503, "server_error"],
};

function manifestOf(agent: AcpAgent): JsonObject {
  return {
    name: agent.name,
    description: agent.description ?? null,
    input_content_types: ["*/*"],
    output_content_types: ["*/*"],
    metadata: {},
  };
}

export class AcpServer {
  readonly #agents = new Map<string, AcpAgent>();
  /** Oldest first. */
  readonly #runs = new Map<string, { run: Run; owner: string; touchedAt: number }>();

  constructor(agents: AcpAgent[]) {
    for (const agent of agents) {
      if (typeof agent?.run !== "function" || !/^[\w-]+$/.test(agent.name ?? "") || this.#agents.has(agent.name)) {
        const text = 'Each ACP agent needs a run function, and a name of its own made of letters, digits, "_" and "-".';
        throw new ConclaveError("invalid_argument", text);
      }
      this.#agents.set(agent.name, agent);
    }
  }

  async handle(request: Request, peer: Member): Promise<Response> {
    try {
      return await this.#route(request, peer);
    } catch (error) {
      const known = error instanceof ConclaveError && FAILURES[error.code];
      if (!known) throw error;
      return Response.json({ code: known[1], message: error.message }, { status: known[0] });
    }
  }

  close(): void {
    for (const { run } of this.#runs.values()) run.cancel();
    this.#runs.clear();
  }

  async #route(request: Request, peer: Member): Promise<Response> {
    const [, collection, id = "", action] = new URL(request.url).pathname.split("/");
    switch (`${request.method} ${collection}${id && "/*"}${action ? `/${action}` : ""}`) {
      case "GET ping":
        return Response.json({});
      case "GET agents":
        return Response.json({ agents: [...this.#agents.values()].map(manifestOf) });
      case "GET agents/*":
        return Response.json(manifestOf(this.#agent(id)));
      case "POST runs":
        return this.#create(request, peer);
      case "GET runs/*":
        return Response.json(this.#run(id, peer));
      case "GET runs/*/events":
        return Response.json({ events: this.#run(id, peer).events });
      case "POST runs/*":
        return this.#resume(request, this.#run(id, peer));
      case "POST runs/*/cancel":
        return this.#cancel(this.#run(id, peer));
      default:
        throw new ConclaveError("not_found", "This ACP server has /ping, /agents and /runs.");
    }
  }

  #agent(name: string): AcpAgent {
    const agent = this.#agents.get(name);
    if (agent) return agent;
    throw new ConclaveError("not_found", `There is no agent ${quoted(name)}. GET /agents lists them.`);
  }

  /** Another caller's run looks like none. */
  #run(id: string, peer: Member): Run {
    const entry = this.#runs.get(id);
    if (entry?.owner !== ownerOf(peer)) throw new ConclaveError("not_found", `There is no run ${quoted(id)}.`);
    entry.touchedAt = Date.now();
    return entry.run;
  }

  async #create(request: Request, peer: Member): Promise<Response> {
    const { agent_name, session_id, input, mode } = parseAs(creation, await readJson(request), "request for a run");
    const run = new Run(this.#agent(agent_name), session_id ?? randomUUID());
    const owner = ownerOf(peer);
    this.#makeRoom(owner);
    this.#runs.set(run.id, { run, owner, touchedAt: Date.now() });
    void run.start(input, peer);
    return respond(request, run, mode, 0);
  }

  async #resume(request: Request, run: Run): Promise<Response> {
    const { await_resume, mode } = parseAs(resumption, await readJson(request), "request to resume");
    const start = run.events.length;
    run.resume(await_resume.message);
    return respond(request, run, mode, start);
  }

  #cancel(run: Run): Response {
    if (run.finished) throw new ConclaveError("not_permitted", `The run is ${run.status} already.`);
    run.cancel();
    return Response.json(run, { status: 202 });
  }

  /** Gives up on runs that nobody resumes, forgets the oldest finished ones, and refuses if too many are open. */
  #makeRoom(owner: string): void {
    let bytes = 0;
    for (const { run, touchedAt } of this.#runs.values()) {
      if (run.status === "awaiting" && Date.now() - touchedAt > MAX_AWAITING_MS) run.cancel();
      bytes += run.bytes;
    }
    for (const [id, { run }] of this.#runs) {
      if (this.#runs.size < MAX_KEPT_RUNS && bytes < MAX_KEPT_BYTES) break;
      if (run.finished && this.#runs.delete(id)) bytes -= run.bytes;
    }
    const open = [...this.#runs.values()].filter(({ run }) => !run.finished);
    const own = open.filter((entry) => entry.owner === owner);
    if (open.length >= MAX_OPEN_RUNS || own.length >= MAX_OPEN_RUNS_PER_CALLER || bytes >= MAX_KEPT_BYTES) {
      throw new ConclaveError("overloaded", "Too many runs are open. Finish or cancel some, and try again.");
    }
  }
}

/** A run outlives the request that started it. */
async function respond(request: Request, run: Run, how: z.infer<typeof mode>, start: number): Promise<Response> {
  if (how === "async") return Response.json(run, { status: 202 });
  if (how === "sync") {
    await drain(run.follow(start, request.signal));
    return Response.json(run);
  }
  const abandoned = new AbortController();
  return eventStream(run.follow(start, abandoned.signal), () => abandoned.abort());
}
