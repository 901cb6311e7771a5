import { isUint8Array } from "node:util/types";
import { utf8, view } from "./bytes.js";
import type { Envelope, Member, Message } from "./conversation.js";
import { ConclaveError } from "./errors.js";
import { MAX_HEADER_BYTES, MAX_LABEL_BYTES, MAX_MESSAGE_BYTES } from "./limits.js";

export interface Header {
  name: string;
  value: string;
}

/** An envelope whose parts are known to be well-formed and within the limits. */
export interface CheckedEnvelope {
  protocol: string;
  contentType?: string | undefined;
  headers: Header[];
  payload: Uint8Array;
}

const LONE_SURROGATE = /\p{Cs}/u;

function checkText(value: unknown, what: string): string {
  if (typeof value === "string" && !LONE_SURROGATE.test(value)) return value;
  throw new ConclaveError("invalid_argument", `${what} must be a string of well-formed Unicode.`);
}

/** Checks a message id, a protocol tag or a content type. */
export function checkLabel(value: unknown, what: string): string {
  const text = checkText(value, what);
  if (text === "") throw new ConclaveError("invalid_argument", `${what} must not be empty.`);
  if (Buffer.byteLength(text) <= MAX_LABEL_BYTES) return text;
  throw new ConclaveError("too_large", `${what} is longer than ${MAX_LABEL_BYTES} bytes. Shorten it.`);
}

export function headerBytes(headers: Header[]): number {
  let total = 0;
  for (const { name, value } of headers) total += Buffer.byteLength(name) + Buffer.byteLength(value);
  return total;
}

function checkHeaders(given: unknown): Header[] {
  if (given === undefined) return [];
  if (Object.prototype.toString.call(given) !== "[object Object]") {
    throw new ConclaveError("invalid_argument", "headers must be a plain object of strings.");
  }
  const headers = Object.entries(given as object).map(([name, value]) => ({
    name: checkText(name, "A header's name"),
    value: checkText(value, "A header's value"),
  }));
  if (headerBytes(headers) <= MAX_HEADER_BYTES) return headers;
  throw new ConclaveError("too_large", "The headers exceed 16 KiB. Move large values into the payload.");
}

function checkPayload(payload: unknown): Uint8Array {
  if (typeof payload !== "string" && !isUint8Array(payload)) {
    throw new ConclaveError("invalid_argument", "A payload must be a string or a Uint8Array.");
  }
  const bytes = typeof payload === "string" && payload.length <= MAX_MESSAGE_BYTES ? utf8(payload) : payload;
  if (typeof bytes !== "string" && bytes.length <= MAX_MESSAGE_BYTES) return bytes;
  throw new ConclaveError("too_large", "The message exceeds 64 MiB. Split it into several.");
}

/** Checks what a user passed to `send`. */
export function checkContent(content: string | Uint8Array | Envelope): CheckedEnvelope {
  if (typeof content === "string" || isUint8Array(content)) {
    return { protocol: "raw", contentType: undefined, headers: [], payload: checkPayload(content) };
  }
  if (typeof content !== "object" || content === null) {
    throw new ConclaveError("invalid_argument", "Send a string, a Uint8Array or { protocol, payload }.");
  }
  return {
    protocol: checkLabel(content.protocol, "The envelope's protocol"),
    contentType: content.contentType === undefined ? undefined : checkLabel(content.contentType, "contentType"),
    headers: checkHeaders(content.headers),
    payload: checkPayload(content.payload),
  };
}

export class ReceivedMessage implements Message {
  readonly id: string;
  readonly from: Member;
  readonly sentAt: Date;
  readonly protocol: string;
  readonly contentType: string | undefined;
  readonly headers: Record<string, string>;
  readonly payload: Uint8Array;

  constructor(id: string, from: Member, sentAtMs: number, envelope: CheckedEnvelope) {
    this.id = id;
    this.from = from;
    this.sentAt = new Date(sentAtMs);
    this.protocol = envelope.protocol;
    this.contentType = envelope.contentType;
    // fromEntries defines properties, so a header called "__proto__" stays a header.
    this.headers =
      envelope.headers.length === 0 ? {} : Object.fromEntries(envelope.headers.map(({ name, value }) => [name, value]));
    this.payload = envelope.payload;
  }

  text(): string {
    return view(this.payload).toString("utf8");
  }

  json(): unknown {
    try {
      return JSON.parse(this.text());
    } catch {
      // The parser's own error quotes the payload, so it is no cause to attach.
      throw new ConclaveError("invalid_argument", "The message's payload is not JSON. Read it with text() or payload.");
    }
  }
}
