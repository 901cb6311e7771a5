import { ignore } from "../core/async.js";
import { ConclaveError, hasCode } from "../core/errors.js";
import { quoted } from "../core/text.js";
import type { Message, Session } from "../index.js";
import { isObject } from "./shapes.js";
import { checkConversation } from "./typed-channel.js";

/** A pair of web streams of JSON-RPC messages. `Item` is inferred from the SDK that takes it. */
export interface MessageStream<Item> {
  readable: ReadableStream<Item>;
  writable: WritableStream<Item>;
}

export interface StreamOptions {
  /** Told of each message that was skipped. */
  onWarning?: (warning: ConclaveError) => void;
}

/** Writes that may await the relay at once. Beyond it, a writer waits. */
const WINDOW = 256;

function jsonRpcIn(message: Message): unknown {
  try {
    const value = message.json();
    return [value].flat().every((each) => isObject(each) && each.jsonrpc === "2.0") ? value : undefined;
  } catch {
    return undefined;
  }
}

/** Closing or cancelling either stream closes the session, and the end of the session ends `readable`. */
export function messageStream<Item>(session: Session, protocol: string, options: StreamOptions): MessageStream<Item> {
  checkConversation(session);
  const incoming = session.messages()[Symbol.asyncIterator]();
  const unconfirmed: Array<Promise<unknown>> = [];
  const close = (): Promise<void> => session.close();
  let cancelled = false;

  async function pull(controller: ReadableStreamDefaultController<Item>): Promise<void> {
    for (let next = await incoming.next(); !next.done && !cancelled; next = await incoming.next()) {
      const value = next.value.protocol === protocol ? jsonRpcIn(next.value) : undefined;
      if (value !== undefined) return controller.enqueue(value as Item);
      const text = `A message from ${quoted(next.value.from.name, 400)} is not JSON-RPC tagged "${protocol}".`;
      options.onWarning?.(new ConclaveError("invalid_argument", `${text} It was skipped.`));
    }
    if (!cancelled) controller.close();
  }

  async function write(item: Item): Promise<void> {
    const sending = session.send({ protocol, contentType: "application/json", payload: JSON.stringify(item) });
    // The other side would wait for ever for a message that was dropped, so one failure ends the session.
    const failed = (error: ConclaveError): Promise<void> => {
      if (!hasCode(error, "closed")) options.onWarning?.(error);
      return close().catch(ignore);
    };
    unconfirmed.push(sending.catch(failed));
    if (unconfirmed.length > WINDOW) await unconfirmed.shift();
  }

  const cancel = (): Promise<void> => {
    cancelled = true;
    return close();
  };
  return {
    readable: new ReadableStream<Item>({ pull, cancel }, { highWaterMark: 0 }),
    writable: new WritableStream<Item>({ write, close, abort: close }),
  };
}
