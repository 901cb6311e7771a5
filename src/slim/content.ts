// Envelopes in SLIM's terms. The payload goes bare, so everything else has to go beside it, where nodes can read it.
import { copy } from "../core/bytes.js";
import type { Envelope, Member, Message } from "../core/conversation.js";
import { checkContent, ReceivedMessage } from "../core/envelope.js";
import { ConclaveError } from "../core/errors.js";
import { MAX_LABEL_BYTES } from "../core/limits.js";
import { MAX_PAYLOAD_BYTES } from "./settings.js";

export interface Content {
  readonly payloadType: string;
  readonly metadata: Record<string, string>;
  readonly payload: Uint8Array;
}

const DEFAULT_PAYLOAD_TYPE = "msg";
const PROTOCOL = "conclave-protocol";
/** Marks a message for one member of a group, and the acknowledgement of one. */
export const PUBLISH_TO = "PUBLISH_TO";
/** Keys that steer a SLIM client, and so are never an application's headers. */
const RESERVED = new Set([PROTOCOL, PUBLISH_TO, "LEAVING_SESSION", "LEAVE_REPLY_SENT", "DELETE_GROUP"]);
/** What a message is taken to occupy besides its bytes, so that empty ones count against limits too. */
const OVERHEAD_BYTES = 512;

export function contentOf(given: string | Uint8Array | Envelope): Content {
  const { protocol, contentType, headers, payload } = checkContent(given);
  if (payload.length > MAX_PAYLOAD_BYTES) {
    throw new ConclaveError("too_large", "SLIM carries at most 4,000,000 bytes in a message. Split it into several.");
  }
  const reserved = headers.find(({ name }) => RESERVED.has(name));
  if (reserved) throw new ConclaveError("invalid_argument", `The header ${reserved.name} is reserved. Rename it.`);
  const metadata = Object.fromEntries(headers.map(({ name, value }) => [name, value]));
  if (protocol !== "raw" && protocol !== "slim") metadata[PROTOCOL] = protocol;
  // The payload is kept for repairs after `send` has settled, when the caller may reuse its array.
  return { payloadType: contentType ?? DEFAULT_PAYLOAD_TYPE, metadata, payload: copy(payload) };
}

export function messageOf(content: Content, id: string, from: Member, defaultProtocol: string): Message {
  const { payloadType, metadata, payload } = content;
  const tag = metadata[PROTOCOL];
  // SLIM messages carry no time of sending.
  return new ReceivedMessage(id, from, Date.now(), {
    protocol: tag && Buffer.byteLength(tag) <= MAX_LABEL_BYTES ? tag : defaultProtocol,
    contentType: payloadType === DEFAULT_PAYLOAD_TYPE || payloadType === "" ? undefined : payloadType,
    headers: Object.entries(metadata).flatMap(([name, value]) => (RESERVED.has(name) ? [] : [{ name, value }])),
    payload,
  });
}

export function weightOf(payload: Uint8Array, labels: Record<string, string>, type = ""): number {
  let weight = OVERHEAD_BYTES + payload.length + type.length;
  for (const [name, value] of Object.entries(labels)) weight += name.length + value.length;
  return weight;
}
