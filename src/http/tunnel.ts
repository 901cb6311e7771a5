// Many request-and-response exchanges over one session.
import { Condition, ignore, throwIfAborted } from "../core/async.js";
import { EMPTY, utf8 } from "../core/bytes.js";
import { asConclaveError, ConclaveError, hasCode } from "../core/errors.js";
import type { Session } from "../index.js";
import { FRAME_COST, IncomingBody, OutgoingBody } from "./body.js";
import {
  decodeCredit,
  decodeFrame,
  encodeCredit,
  encodeFrame,
  type Frame,
  type ResetReason,
  resetError,
  violation,
} from "./frame.js";

export const MAX_EXCHANGES = 1024;
/** Bodies wait while this much is on its way into the session. */
const PAUSE_BYTES = 4 * 1024 * 1024;
/** Other frames never wait, so only a peer that keeps asking and never reads can pile up this much. */
const MAX_UNSENT_BYTES = 96 * 1024 * 1024;

const FINISHED = new ConclaveError("closed", "The response was complete before the request's body was.");

/** One request and its response, as either side sees them. */
export class Exchange {
  readonly incoming: IncomingBody;
  readonly outgoing = new OutgoingBody();
  /** The calling side sets these two, to learn of the response's head and end. */
  onHead: (content: Uint8Array) => void = () => {
    throw violation("sent headers twice");
  };
  onEnd: () => void = ignore;
  readonly #tunnel: Tunnel;
  readonly #stream: number;
  readonly #over = new AbortController();

  /** `onCancel` is told when the reader of the incoming body gives it up. */
  constructor(tunnel: Tunnel, stream: number, onCancel: () => void = ignore) {
    this.#tunnel = tunnel;
    this.#stream = stream;
    this.incoming = new IncomingBody((bytes) => this.send("credit", encodeCredit(bytes)), onCancel);
    tunnel.exchanges.set(stream, this);
  }

  /** Fires when the exchange is over, for whatever reason. */
  get over(): AbortSignal {
    return this.#over.signal;
  }

  /** Whether it is over because its response is complete. */
  get finished(): boolean {
    return this.over.reason === FINISHED;
  }

  send(type: Frame["type"], content = EMPTY): void {
    if (!this.over.aborted) this.#tunnel.send({ type, stream: this.#stream, content });
  }

  async sendBody(source: ReadableStream<Uint8Array>): Promise<void> {
    const write = async (piece: Uint8Array): Promise<void> => {
      while (this.#tunnel.congested) await this.#tunnel.drained.wait(this.over);
      throwIfAborted(this.over);
      this.send("data", piece);
    };
    await this.outgoing.pump(source, write, this.over);
    this.send("end");
  }

  /** Ends the exchange on this side alone. */
  end(error: unknown = FINISHED): void {
    // By a second call, the stream's number may belong to another exchange.
    if (this.over.aborted) return;
    this.#tunnel.exchanges.delete(this.#stream);
    this.incoming.fail(error);
    this.#over.abort(error);
  }

  /** Ends the exchange on both sides. */
  reset(reason: ResetReason, error: unknown): void {
    this.send("reset", utf8(reason));
    this.incoming.abort(error);
    this.end(error);
  }

  receive({ type, content }: Frame): void {
    if (type === "head") this.onHead(content);
    else if (type === "data") this.incoming.push(content);
    else if (type === "credit") this.outgoing.grant(decodeCredit(content));
    else if (type === "reset") this.end(resetError(content));
    else {
      this.incoming.end();
      this.onEnd();
    }
  }
}

export class Tunnel {
  readonly exchanges = new Map<number, Exchange>();
  readonly drained = new Condition();
  /** Resolves once the session is closed and every exchange has ended. */
  readonly done: Promise<void>;
  readonly #session: Session;
  #unsentBytes = 0;
  #usable = true;

  /** `onOpen` gets each head of an unknown stream. */
  constructor(session: Session, onOpen: (frame: Frame) => void = ignore) {
    this.#session = session;
    // What the peer sent before it closed is still read, but nothing new may start.
    session.on("closed", () => {
      this.#usable = false;
    });
    session.on("gap", () => this.close(lost()));
    this.done = this.#read(onOpen);
  }

  get usable(): boolean {
    return this.#usable;
  }

  get congested(): boolean {
    return this.#unsentBytes >= PAUSE_BYTES;
  }

  send(frame: Frame): void {
    if (!this.#usable) return;
    const cost = frame.content.length + FRAME_COST;
    this.#unsentBytes += cost;
    if (this.#unsentBytes > MAX_UNSENT_BYTES) {
      this.close(violation("does not read what it asks for"));
      return;
    }
    const sent = (): void => {
      this.#unsentBytes -= cost;
      if (this.#unsentBytes <= PAUSE_BYTES / 2) this.drained.notify();
    };
    this.#session.send(encodeFrame(frame)).then(sent, (error) => {
      // A closed session ends the reading loop, after the responses that did arrive.
      if (!hasCode(error, "closed")) this.close(asConclaveError(error, "unavailable", lost().message));
    });
  }

  /** Ends every exchange with the error, and the session. */
  close(error: ConclaveError): void {
    this.#usable = false;
    for (const exchange of this.exchanges.values()) exchange.end(error);
    this.#session.close().catch(ignore);
  }

  async #read(onOpen: (frame: Frame) => void): Promise<void> {
    try {
      for await (const message of this.#session.messages()) {
        const frame = decodeFrame(message);
        const exchange = this.exchanges.get(frame.stream);
        // Frames of a stream that has ended were already under way, and are dropped.
        if (exchange) exchange.receive(frame);
        else if (frame.type === "reset" && frame.stream === 0) this.close(resetError(frame.content));
        else if (frame.type === "head" && this.#usable) onOpen(frame);
      }
      this.close(lost());
    } catch (error) {
      const reason: ResetReason = hasCode(error, "unsupported_version") ? "unsupported_version" : "failed";
      this.send({ type: "reset", stream: 0, content: utf8(reason) });
      this.close(asConclaveError(error, "unavailable", violation("sent malformed headers").message));
    }
    await this.#session.close().catch(ignore);
  }
}

function lost(): ConclaveError {
  return new ConclaveError(
    "unavailable",
    "The session ended before the HTTP exchange did. Repeat the request if that is safe.",
  );
}
