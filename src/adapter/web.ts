// What the protocols that run over the HTTP tunnel share.
import { ConclaveError } from "../core/errors.js";
import { MAX_MESSAGE_BYTES } from "../core/limits.js";
import type { Member } from "../index.js";

/** The tunnel ignores the host. This one can never resolve, so a request that missed the tunnel goes nowhere. */
export const TUNNEL_URL = "http://conclave.invalid";

/** Who owns what a caller starts: its name if that is proven, else its key. Only a name holds a slash. */
export function ownerOf(peer: Member): string {
  return peer.verified ? peer.name : peer.id;
}

/** Throws `too_large` past 64 MiB, and `invalid_argument` if the body is not JSON. */
export async function readJson({ body }: Request | Response): Promise<unknown> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of body ?? []) {
    size += chunk.length;
    if (size > MAX_MESSAGE_BYTES) throw new ConclaveError("too_large", "The body exceeds 64 MiB. Send files as URLs.");
    chunks.push(chunk);
  }
  try {
    return JSON.parse(new TextDecoder().decode(Buffer.concat(chunks)));
  } catch {
    throw new ConclaveError("invalid_argument", "The body is not JSON.");
  }
}

/** Server-sent events, one JSON value each. `abandoned` runs if the caller stops reading before the end. */
export function eventStream(events: AsyncIterator<unknown>, abandoned: () => void, headers = new Headers()): Response {
  let cancelled = false;
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const { done, value } = await events.next();
      if (cancelled) return;
      if (done) controller.close();
      else controller.enqueue(Buffer.from(`data: ${JSON.stringify(value)}\n\n`));
    },
    cancel() {
      cancelled = true;
      abandoned();
    },
  });
  headers.set("content-type", "text/event-stream");
  headers.set("cache-control", "no-cache");
  return new Response(body, { headers });
}
