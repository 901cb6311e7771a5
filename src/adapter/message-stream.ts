import { ignore } from "../core/async.js";
import { ConclaveError, hasCode } from "../core/errors.js";
import { MAX_MESSAGE_BYTES } from "../core/limits.js";
import { quoted } from "../core/text.js";
import type { Message, Session } from "../index.js";
import { isObject } from "./shapes.js";
import { checkConversation } from "./typed-channel.js";

/** A pair of web streams of JSON-RPC messages. `Item` is inferred from the SDK that takes it. */
export interface MessageStream<Item> {
  /** The peer's messages. It ends with the session. */
  readable: ReadableStream<Item>;
  /** Takes messages for the peer. One that cannot be sent ends the session. */
  writable: WritableStream<Item>;
}

/** The options of a `MessageStream`. */
export interface StreamOptions {
  /** Told of each message that was skipped or could not be sent. Default: nobody is told. */
  onWarning?: (warning: ConclaveError) => void;
}

/** With more than this unconfirmed, a write waits. */
const WINDOW_BYTES = 1024 * 1024;
/** Writers that do not wait may get this far ahead of the peer. */
const MAX_UNCONFIRMED_BYTES = MAX_MESSAGE_BYTES;
const MESSAGE_OVERHEAD = 512;

function jsonRpcIn(message: Message): unknown {
  try {
    const value = message.json();
    return [value].flat().every((each) => isObject(each) && each.jsonrpc === "2.0") ? value : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Closing or cancelling either stream closes the session, and the end of the session ends `readable`. `write` is for
 * writers that overlap, whose messages would otherwise gather without limit in `writable`.
 */
export function messageStream<Item>(
  session: Session,
  protocol: string,
  options: StreamOptions,
): MessageStream<Item> & { write(item: Item): Promise<void> } {
  checkConversation(session);
  const incoming = session.messages()[Symbol.asyncIterator]();
  const close = (): Promise<void> => session.close();
  let cancelled = false;
  let broken = false;
  let unconfirmedBytes = 0;

  async function pull(controller: ReadableStreamDefaultController<Item>): Promise<void> {
    for (let next = await incoming.next(); !next.done && !cancelled; next = await incoming.next()) {
      const value = next.value.protocol === protocol ? jsonRpcIn(next.value) : undefined;
      if (value !== undefined) return controller.enqueue(value as Item);
      const text = `A message from ${quoted(next.value.from.name, 400)} is not JSON-RPC tagged "${protocol}".`;
      options.onWarning?.(new ConclaveError("invalid_argument", `${text} It was skipped.`));
    }
    if (!cancelled) controller.close();
  }

  /** The other side would wait for ever for a message that was dropped, so one failure ends the session. */
  function fail(error: ConclaveError): Promise<void> {
    if (!broken && !hasCode(error, "closed")) options.onWarning?.(error);
    broken = true;
    return close().catch(ignore);
  }

  async function write(item: Item): Promise<void> {
    if (unconfirmedBytes > MAX_UNCONFIRMED_BYTES) {
      const text = `${quoted(session.peer.name, 400)} has left 64 MiB unread, so its session was closed.`;
      return fail(new ConclaveError("overloaded", text));
    }
    const payload = JSON.stringify(item);
    const bytes = payload.length + MESSAGE_OVERHEAD;
    unconfirmedBytes += bytes;
    const sending = session
      .send({ protocol, contentType: "application/json", payload })
      .catch(fail)
      .finally(() => {
        unconfirmedBytes -= bytes;
      });
    if (unconfirmedBytes > WINDOW_BYTES) await sending;
  }

  const cancel = (): Promise<void> => {
    cancelled = true;
    return close();
  };
  return {
    readable: new ReadableStream<Item>({ pull, cancel }, { highWaterMark: 0 }),
    writable: new WritableStream<Item>({ write, close, abort: close }),
    write,
  };
}
