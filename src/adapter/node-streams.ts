// Between the messages of node:http and the bodies of `fetch`. `Readable.toWeb` will not do: Node 20 counts its queue in
// chunks against a limit meant for bytes, so it holds back almost nothing.
import type { IncomingMessage, OutgoingMessage } from "node:http";
import { finished } from "node:stream";
import { Condition, ignore } from "../core/async.js";

export function headersOf({ rawHeaders }: IncomingMessage): Headers {
  const headers = new Headers();
  for (let index = 0; index < rawHeaders.length; index += 2) {
    headers.append(rawHeaders[index] as string, rawHeaders[index + 1] as string);
  }
  return headers;
}

/** A message's body, read only on demand. `onCancel` must dispose of the rest. */
export function bodyOf(message: IncomingMessage, onCancel: () => void): ReadableStream<Uint8Array> {
  let detach = ignore;
  const source: UnderlyingDefaultSource<Uint8Array> = {
    start(controller) {
      const pass = (chunk: Buffer): void => {
        message.pause();
        controller.enqueue(chunk);
      };
      message.pause().on("data", pass);
      const unwatch = finished(message, (error) => (error ? controller.error(error) : controller.close()));
      detach = () => {
        unwatch();
        message.off("data", pass);
      };
    },
    pull: () => void message.resume(),
    cancel() {
      detach();
      onCancel();
    },
  };
  return new ReadableStream(source, { highWaterMark: 0 });
}

/**
 * Sends the headers at once, then the body at the pace of the socket. A body that fails, or that belies its declared
 * length, destroys the message: the receiver must not take a part for the whole, or the excess for the next message.
 */
export async function writeBody(
  body: ReadableStream<Uint8Array>,
  message: OutgoingMessage,
  declaredLength: string | null | undefined,
): Promise<void> {
  const reader = body.getReader();
  const writable = new Condition();
  let closed = message.destroyed;
  const onClose = (): void => {
    closed = true;
    writable.notify();
    reader.cancel().catch(ignore);
  };
  message.on("drain", () => writable.notify()).on("close", onClose);
  let remaining = declaredLength ? Number(declaredLength) : undefined;
  try {
    message.flushHeaders();
    while (!closed) {
      const { done, value } = await reader.read();
      if (remaining !== undefined) {
        remaining -= value?.length ?? 0;
        if (done ? remaining !== 0 : !(remaining >= 0)) throw new Error("The body's length is not the declared one.");
      }
      if (done) break;
      if (!message.write(value) && !closed) await writable.wait();
    }
    if (closed) onClose();
    else message.end();
  } catch (error) {
    message.destroy(error as Error);
    onClose();
  }
}
