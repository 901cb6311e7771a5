import {
  answeredId,
  CONNECTION_CLOSED,
  cancelledId,
  errorFrame,
  type Frame,
  type RequestId,
  requestId,
} from "../../adapter/mcp/frame.js";
import { type Link, MAX_OPEN_REQUESTS, type OpenLink, reasonOf, tooManyRequests } from "../../adapter/mcp/link.js";
import { Condition, deferred, ignore, MAX_TIMER_MS } from "../../core/async.js";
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

/**
 * Joins a caller to its server until either ends, or the caller has had no request open and sent nothing for `idleMs`.
 * Resolves with the reason once both are closed.
 */
export async function splice(
  openCaller: OpenLink,
  openServer: OpenLink,
  { idleMs, warning }: { idleMs: number; warning: (warning: ConclaveError) => void },
): Promise<string> {
  const ended = deferred<string>();
  const open = new Set<RequestId>();
  const expire = (): void => {
    if (open.size === 0) ended.resolve("The MCP session was closed because it was idle.");
  };
  const idle = idleMs > 0 ? setTimeout(expire, Math.min(idleMs, MAX_TIMER_MS)) : undefined;
  let server: Link | undefined;

  const toCaller = async (frame: Frame): Promise<void> => {
    if (open.delete(answeredId(frame) as RequestId)) idle?.refresh();
    await caller.send(frame);
  };
  const toServer = async (frame: Frame): Promise<void> => {
    idle?.refresh();
    const id = requestId(frame);
    if (id === undefined) open.delete(cancelledId(frame) as RequestId);
    else if (open.size < MAX_OPEN_REQUESTS) open.add(id);
    else throw tooManyRequests();
    await server?.send(frame);
  };
  const up = new Forwarder(toServer, (frame) => void toCaller(frame).catch(ignore), warning);
  const down = new Forwarder(toCaller, (frame) => void toServer(frame).catch(ignore), warning);

  const caller = openCaller({ frame: (frame) => up.forward(frame), warning, closed: ended.resolve });
  try {
    server = openServer({ frame: (frame) => down.forward(frame), warning, closed: ended.resolve });
  } catch (error) {
    warning(asConclaveError(error, "unavailable", `The MCP server could not be started: ${reasonOf(error)}`));
    ended.resolve("The MCP server could not be started.");
  }
  const reason = await ended.promise;
  await Promise.all([caller.close(reason), server?.close()]);
  clearTimeout(idle);
  return reason;
}
