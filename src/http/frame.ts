// The tunnel's wire format. Each frame is one message: a version byte, a type byte, a 32-bit stream number, content.
import { utf8, view } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import type { Envelope, Message } from "../index.js";

const PROTOCOL = "http-tunnel";
const VERSION = 1;
const PREFIX_BYTES = 6;
export const MAX_HEAD_BYTES = 64 * 1024;

/**
 * `head` opens a request or a response. `data` and `end` carry its body, and `credit` lets the other side send more of
 * one. The end of the response ends the stream, as `reset` does from either side. A reset of stream 0 ends the tunnel.
 */
const TYPES = ["head", "data", "end", "credit", "reset"] as const;

export interface Frame {
  type: (typeof TYPES)[number];
  stream: number;
  content: Uint8Array;
}

export type HeaderList = Array<[name: string, value: string]>;

interface Head {
  headers: HeaderList;
  hasBody: boolean;
}

export interface RequestHead extends Head {
  method: string;
  /** With the query. A request names no host, so it cannot choose one. */
  path: string;
}

export interface ResponseHead extends Head {
  status: number;
  statusText: string;
}

export function violation(what: string): ConclaveError {
  return new ConclaveError("unavailable", `The HTTP tunnel was closed because the other side ${what}.`);
}

export function encodeFrame({ type, stream, content }: Frame): Envelope & { payload: Uint8Array } {
  const payload = Buffer.allocUnsafe(PREFIX_BYTES + content.length);
  payload[0] = VERSION;
  payload[1] = TYPES.indexOf(type);
  payload.writeUInt32BE(stream, 2);
  payload.set(content, PREFIX_BYTES);
  return { protocol: PROTOCOL, payload };
}

export function decodeFrame({ protocol, payload }: Message): Frame {
  if (protocol !== PROTOCOL) throw violation("speaks another protocol. Check the name or token");
  if ((payload[0] ?? 0) > VERSION) {
    throw new ConclaveError("unsupported_version", "The other side of the HTTP tunnel is a newer Conclave. Upgrade.");
  }
  const type = TYPES[payload[1] as number];
  if (payload[0] !== VERSION || !type || payload.length < PREFIX_BYTES) throw violation("sent a malformed frame");
  return { type, stream: view(payload).readUInt32BE(2), content: payload.subarray(PREFIX_BYTES) };
}

export function encodeHead(head: RequestHead | ResponseHead): Uint8Array {
  const content = utf8(JSON.stringify(head));
  if (content.length <= MAX_HEAD_BYTES) return content;
  throw new ConclaveError("too_large", "The path and headers exceed 64 KiB. Move large values into the body.");
}

/** Checks the shape that all heads share. `Request` and `Response` check the other fields when they are built. */
export function decodeHead<T extends Head>(content: Uint8Array): T {
  try {
    const head = content.length <= MAX_HEAD_BYTES ? JSON.parse(view(content).toString()) : undefined;
    if (typeof head.hasBody === "boolean" && Array.isArray(head.headers)) return head;
  } catch {
    // Reported below.
  }
  throw violation("sent malformed headers");
}

export function encodeCredit(bytes: number): Uint8Array {
  const content = Buffer.alloc(4);
  content.writeUInt32BE(bytes);
  return content;
}

export function decodeCredit(content: Uint8Array): number {
  if (content.length !== 4) throw violation("sent a malformed frame");
  return view(content).readUInt32BE();
}

/** Only one of these words crosses the tunnel, so that an error's text never reaches the other side. */
export type ResetReason = "aborted" | "failed" | "overloaded" | "unsupported_version";

export function resetError(content: Uint8Array): ConclaveError {
  switch (view(content).toString("latin1", 0, 32)) {
    case "aborted":
      return new ConclaveError("aborted", "The caller aborted the HTTP request.");
    case "overloaded":
      return new ConclaveError("overloaded", "The HTTP service has too many open requests. Try again later.");
    case "unsupported_version":
      return new ConclaveError("unsupported_version", "The other side of the HTTP tunnel is older. Upgrade it.");
    default:
      return new ConclaveError("unavailable", "The other side failed before the HTTP exchange was complete.");
  }
}
