import { CONNECTION_CLOSED, errorFrame, type Frame, requestId } from "../../adapter/mcp/frame.js";
import { reasonOf } from "../../adapter/mcp/link.js";
import { Condition } from "../../core/async.js";
import { asConclaveError, type ConclaveError, hasCode } from "../../core/errors.js";

const WINDOW_BYTES = 8 * 1024 * 1024;
/** What a frame costs beyond its text, so that tiny ones are bounded too. */
const FRAME_BYTES = 1024;

/** One direction of a proxy. Sends overlap, so that they can be batched, until a window of them is unconfirmed. */
export class Forwarder {
  readonly #send: (frame: Frame) => Promise<void>;
  readonly #reply: (frame: Frame) => void;
  readonly #warn: (warning: ConclaveError) => void;
  readonly #drained = new Condition();
  #bytes = 0;

  /** A request that `send` rejects is answered through `reply`. Other losses go to `warn`. */
  constructor(
    send: (frame: Frame) => Promise<void>,
    reply: (frame: Frame) => void,
    warn: (warning: ConclaveError) => void,
  ) {
    this.#send = send;
    this.#reply = reply;
    this.#warn = warn;
  }

  /** Gives a promise when the source should pause until it resolves. */
  forward(frame: Frame): Promise<void> | undefined {
    const cost = frame.text.length + FRAME_BYTES;
    this.#bytes += cost;
    void this.#send(frame)
      .catch((error: unknown) => this.#failed(frame, error))
      .then(() => {
        this.#bytes -= cost;
        if (this.#bytes <= WINDOW_BYTES) this.#drained.notify();
      });
    return this.#bytes > WINDOW_BYTES ? this.#drained.wait() : undefined;
  }

  #failed(frame: Frame, error: unknown): void {
    const id = requestId(frame);
    if (id !== undefined) this.#reply(errorFrame(id, CONNECTION_CLOSED, reasonOf(error)));
    else if (!hasCode(error, "closed")) this.#warn(asConclaveError(error, "unavailable", "An MCP message was lost."));
  }
}
