import type { ServerResponse } from "node:http";
import {
  answeredId,
  at,
  CONNECTION_CLOSED,
  cancelledId,
  errorFrame,
  type Frame,
  INVALID_REQUEST,
  type RequestId,
  requestId,
} from "../../adapter/mcp/frame.js";
import { reasonOf } from "../../adapter/mcp/link.js";
import { ignore } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { EventStream, replyError } from "./http-reply.js";
import { type Dial, RemoteServer } from "./remote.js";

/** Many clients never send DELETE. One that has dropped its GET stream is most likely gone. */
const RELEASE_AFTER_HANGUP_MS = 10_000;
export const RELEASE_AFTER_SILENCE_MS = 600_000;
const MAX_HELD_FRAMES = 1000;
const MAX_HELD_BYTES = 8 * 1024 * 1024;

interface Exchange {
  stream: EventStream;
  /** The unanswered requests of the same POST. */
  unanswered: Set<RequestId>;
  progressToken: unknown;
}

/** A local client's Streamable HTTP session, with a server of its own. */
export class HttpSession {
  readonly #remote: RemoteServer;
  readonly #warning: (warning: ConclaveError) => void;
  readonly #exchanges = new Map<RequestId, Exchange>();
  /** What came while the client had no stream open. */
  #held: Frame[] = [];
  #heldBytes = 0;
  #standalone: EventStream | undefined;
  #hasListened = false;
  #streams = 0;
  #releaseTimer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(dial: Dial, warning: (warning: ConclaveError) => void) {
    this.#warning = warning;
    this.#remote = new RemoteServer(dial, { frame: (frame) => this.#route(frame), warning });
  }

  get idle(): boolean {
    return this.#streams === 0;
  }

  post(frames: Frame[], response: ServerResponse): void {
    const ids = frames.map(requestId).filter((id) => id !== undefined);
    const unanswered = new Set(ids);
    if (unanswered.size < ids.length || ids.some((id) => this.#exchanges.has(id))) {
      replyError(response, 400, INVALID_REQUEST, "A request with this id is still open. Use a new id.");
      return;
    }
    const stream = ids.length > 0 ? this.#stream(response) : undefined;
    // Hanging up is no cancellation in these revisions: the request goes on, unheard.
    response.once("close", () => {
      for (const id of unanswered) this.#exchanges.delete(id);
    });
    for (const frame of frames) {
      const id = requestId(frame);
      const progressToken = at(frame.message.params, "_meta", "progressToken");
      if (stream && id !== undefined) this.#exchanges.set(id, { stream, unanswered, progressToken });
      else this.#finish(cancelledId(frame));
      const fail = (error: unknown): void => this.#route(errorFrame(id ?? null, CONNECTION_CLOSED, reasonOf(error)));
      this.#remote.send(frame).catch(id === undefined ? ignore : fail);
    }
    if (!stream) response.writeHead(202).end();
  }

  /** The stream for what belongs to no request. A new one replaces the old, whose client may be gone unnoticed. */
  listen(response: ServerResponse): void {
    this.#standalone?.end();
    const stream = this.#stream(response);
    this.#standalone = stream;
    this.#hasListened = true;
    response.once("close", () => {
      if (this.#standalone === stream) this.#standalone = undefined;
    });
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#releaseTimer);
    await this.#remote.close();
    this.#standalone?.end();
  }

  #stream(response: ServerResponse): EventStream {
    const stream = new EventStream(response).start();
    this.#streams++;
    clearTimeout(this.#releaseTimer);
    response.once("close", () => {
      if (--this.#streams > 0 || this.#closed) return;
      const delayMs = this.#hasListened ? RELEASE_AFTER_HANGUP_MS : RELEASE_AFTER_SILENCE_MS;
      this.#releaseTimer = setTimeout(() => void this.#remote.release(), delayMs);
    });
    for (const frame of this.#held.splice(0)) stream.send(frame);
    this.#heldBytes = 0;
    return stream;
  }

  #finish(id: RequestId | undefined, answer?: Frame): void {
    const exchange = this.#exchanges.get(id as RequestId);
    if (id === undefined || !exchange) return;
    this.#exchanges.delete(id);
    exchange.unanswered.delete(id);
    if (answer) exchange.stream.send(answer);
    if (exchange.unanswered.size === 0) exchange.stream.end();
  }

  #route(frame: Frame): void {
    if (frame.message.method === undefined) {
      this.#finish(answeredId(frame), frame);
      return;
    }
    const stream = this.#streamFor(frame);
    if (stream) stream.send(frame);
    else if (this.#held.length < MAX_HELD_FRAMES && this.#heldBytes < MAX_HELD_BYTES) {
      this.#held.push(frame);
      this.#heldBytes += frame.text.length;
      if (this.#held.length < MAX_HELD_FRAMES && this.#heldBytes < MAX_HELD_BYTES) return;
      const text = "An HTTP client has no stream open. Its notifications are dropped until it opens one.";
      this.#warning(new ConclaveError("overloaded", text));
    }
  }

  /** What a request caused must precede its answer, so it takes the same stream. A stdio server leaves us to guess. */
  #streamFor(frame: Frame): EventStream | undefined {
    const named = this.#exchanges.get(frame.related as RequestId);
    if (named) return named.stream;
    const { method, params } = frame.message;
    const open = [...this.#exchanges.values()];
    const token = method === "notifications/progress" ? at(params, "progressToken") : undefined;
    const progressing = token === undefined ? undefined : open.find(({ progressToken }) => progressToken === token);
    if (progressing) return progressing.stream;
    const newest = open.at(-1)?.stream;
    const likelyRelated = method === "notifications/message" || requestId(frame) !== undefined;
    return likelyRelated ? (newest ?? this.#standalone) : (this.#standalone ?? newest);
  }
}
