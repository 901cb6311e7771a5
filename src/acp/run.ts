import { randomUUID } from "node:crypto";
import { acpMessage, acpPart, type JsonObject, parseAs } from "../adapter/shapes.js";
import { abortable, Condition, type Deferred, deferred, ignore, nextTurn, throwIfAborted } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import { MAX_MESSAGE_BYTES } from "../core/limits.js";
import type { Member } from "../index.js";
import type { AcpAgent, AcpMessage, AcpPart } from "./types.js";

type Status = "created" | "in-progress" | "awaiting" | "cancelled" | "completed" | "failed";

/** An agent that never waits would otherwise keep a cancellation from arriving. */
const PARTS_PER_TURN = 256;

function textPart(content: string): AcpPart {
  return { content_type: "text/plain", content, content_encoding: "plain" };
}

/** One run of an agent: its state, and the events that led there. */
export class Run {
  readonly id = randomUUID();
  readonly events: JsonObject[] = [];
  /** The size of `events`. */
  bytes = 0;
  status: Status = "created";
  readonly #agent: AcpAgent;
  readonly #sessionId: string;
  readonly #createdAt = new Date().toISOString();
  readonly #output: AcpMessage[] = [];
  readonly #stop = new AbortController();
  readonly #changed = new Condition();
  #writing: AcpMessage | undefined;
  #question: { message: AcpMessage; answer: Deferred<AcpMessage> } | undefined;
  #error: string | undefined;
  #finishedAt: string | undefined;

  constructor(agent: AcpAgent, sessionId: string) {
    this.#agent = agent;
    this.#sessionId = sessionId;
    this.#enter("created");
  }

  get finished(): boolean {
    return this.#finishedAt !== undefined;
  }

  toJSON(): JsonObject {
    return {
      run_id: this.id,
      agent_name: this.#agent.name,
      session_id: this.#sessionId,
      status: this.status,
      await_request: this.#question ? { type: "message", message: this.#question.message } : null,
      output: [...this.#output],
      error: this.#error === undefined ? null : { code: "server_error", message: this.#error },
      created_at: this.#createdAt,
      finished_at: this.#finishedAt ?? null,
    };
  }

  async start(input: AcpMessage[], peer: Member): Promise<void> {
    this.#enter("in-progress");
    try {
      const parts = this.#agent.run(input, {
        peer,
        sessionId: this.#sessionId,
        signal: this.#stop.signal,
        report: (generic) => this.#report(generic),
        ask: (question) => this.#ask(question),
      });
      for await (const part of parts) {
        if (this.finished) return;
        this.#write(typeof part === "string" ? textPart(part) : parseAs(acpPart, part, "ACP part"));
        if (this.events.length % PARTS_PER_TURN === 0) await nextTurn();
      }
      this.#finish("completed");
    } catch (error) {
      this.#finish("failed", error instanceof Error ? error.message : "The agent failed.");
    }
  }

  resume(answer: AcpMessage): void {
    if (!this.#question) throw new ConclaveError("not_permitted", `The run is ${this.status}, not awaiting.`);
    this.#question.answer.resolve(answer);
    this.#question = undefined;
    this.#enter("in-progress");
  }

  cancel(): void {
    this.#finish("cancelled");
  }

  /** The events from position `start`, until the run awaits its caller or is over. */
  async *follow(start: number, signal: AbortSignal): AsyncGenerator<JsonObject> {
    for (let next = start; !signal.aborted; ) {
      if (next < this.events.length) yield this.events[next++] as JsonObject;
      else if (this.finished || this.#question) return;
      else await this.#changed.wait(signal).catch(ignore);
    }
  }

  async #ask(question: string | AcpMessage): Promise<AcpMessage> {
    throwIfAborted(this.#stop.signal);
    if (this.#question) throw new ConclaveError("invalid_argument", "A run can await one answer at a time.");
    const given = typeof question === "string" ? { parts: [textPart(question)] } : question;
    const message = parseAs(acpMessage, { role: `agent/${this.#agent.name}`, ...given }, "ACP message");
    const answer = deferred<AcpMessage>();
    this.#endMessage();
    this.#question = { message, answer };
    this.#enter("awaiting");
    return abortable(answer.promise, this.#stop.signal);
  }

  #report(generic: JsonObject): void {
    if (!this.finished && this.bytes <= MAX_MESSAGE_BYTES) this.#emit({ type: "generic", generic });
  }

  #write(part: AcpPart): void {
    if (!this.#writing) {
      const message = { role: `agent/${this.#agent.name}`, created_at: new Date().toISOString(), completed_at: null };
      this.#writing = { ...message, parts: [] };
      this.#output.push(this.#writing);
      this.#emit({ type: "message.created", message: { ...message, parts: [] } });
    }
    this.#emit({ type: "message.part", part });
    this.#writing.parts.push(part);
    if (this.bytes > MAX_MESSAGE_BYTES) throw new ConclaveError("too_large", "The run's output exceeds 64 MiB.");
  }

  #endMessage(): void {
    if (!this.#writing) return;
    this.#writing.completed_at = new Date().toISOString();
    this.#emit({ type: "message.completed", message: this.#writing }, 0);
    this.#writing = undefined;
  }

  #finish(status: Status, error?: string): void {
    if (this.finished) return;
    this.#endMessage();
    this.#question = undefined;
    this.#error = error;
    this.#finishedAt = new Date().toISOString();
    this.#enter(status);
    this.#stop.abort();
  }

  #enter(status: Status): void {
    this.status = status;
    this.#emit({ type: `run.${status}`, run: this.toJSON() }, 0);
  }

  /** Events that only repeat the output share its memory, and are given no size. */
  #emit(event: JsonObject, bytes = JSON.stringify(event).length): void {
    this.bytes += bytes;
    this.events.push(event);
    this.#changed.notify();
  }
}
