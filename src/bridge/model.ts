// The neutral message. Every translation is a read into this form and a write out of it.
import { isUtf8 } from "node:buffer";
import { isObject, type JsonObject } from "../adapter/shapes.js";
import { utf8, view } from "../core/bytes.js";
import type { Envelope, Message } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";

interface PartLabels {
  name?: string | undefined;
  mediaType?: string | undefined;
  metadata?: JsonObject | undefined;
}

export type Content =
  | { kind: "text"; text: string }
  | { kind: "data"; data: unknown }
  | { kind: "file"; bytes: Uint8Array }
  | { kind: "link"; url: string };

export type Part = Content & PartLabels;

/** Everything about a message but its content. */
interface Facts {
  id: string;
  /** The name of the agent that first sent it. */
  sender: string;
  /** Milliseconds since 1970. */
  sentAt: number;
  role: "user" | "agent";
  conversationId?: string | undefined;
  replyTo?: string | undefined;
  metadata?: JsonObject | undefined;
}

export interface NeutralMessage extends Facts {
  parts: Part[];
}

/** What a codec finds in the protocol's own fields, and in the note that an earlier bridge left. */
export interface Reading extends Partial<Facts> {
  parts: Part[];
  note: unknown;
}

export interface Codec {
  /** The facts that the protocol has fields for. The rest travel in the note. */
  readonly expresses: ReadonlyArray<keyof Facts>;
  /** The part as a reader of this protocol would take it without the note. */
  asRead(part: Part, message: NeutralMessage): Part;
  read(message: Message): Reading;
  write(message: NeutralMessage, note: JsonObject): Omit<Envelope, "protocol">;
}

export const JSON_TYPE = "application/json";

export function toBase64(bytes: Uint8Array): string {
  return view(bytes).toString("base64");
}

export function fileOf(base64: string): Content {
  return { kind: "file", bytes: Buffer.from(base64, "base64") };
}

export function textOf(content: Content): string {
  switch (content.kind) {
    case "text":
      return content.text;
    case "data":
      return JSON.stringify(content.data);
    case "link":
      return content.url;
    case "file":
      if (isUtf8(content.bytes)) return view(content.bytes).toString("utf8");
      throw new ConclaveError("invalid_argument", "A part that is marked as text is not UTF-8.");
  }
}

export function bytesOf(content: Content): Uint8Array {
  return content.kind === "file" ? content.bytes : utf8(textOf(content));
}

/** Structured data if the text is JSON, else the text. */
export function dataOrText(text: string): Content {
  try {
    return { kind: "data", data: JSON.parse(text) };
  } catch {
    return { kind: "text", text };
  }
}

/** Text, taken as structured data where its media type says JSON. */
export function typedText(text: string, mediaType: string | undefined): Content {
  return isJsonType(mediaType) ? dataOrText(text) : { kind: "text", text };
}

export function isJsonType(mediaType = ""): boolean {
  return /^application\/([\w.-]+\+)?json\s*(;|$)/i.test(mediaType);
}

/** The object without its undefined fields, or `undefined` if that leaves nothing. */
export function compact(object: JsonObject | undefined): JsonObject | undefined {
  const entries = Object.entries(object ?? {}).filter(([, value]) => value !== undefined);
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}

/** Adds the fields that only `protocol` knows to the metadata, so that they outlive a trip through others. */
export function stash(protocol: string, fields: JsonObject, metadata?: JsonObject): JsonObject | undefined {
  const kept = compact(fields);
  return compact(kept ? { ...metadata, [`conclave.${protocol}`]: kept } : metadata);
}

/** The reverse of `stash`. The fields are another party's, so a codec checks what it builds from them. */
export function unstash(protocol: string, stashed?: JsonObject): { fields: JsonObject; metadata?: JsonObject } {
  const { [`conclave.${protocol}`]: fields, ...metadata } = stashed ?? {};
  return { fields: isObject(fields) ? fields : {}, metadata: compact(metadata) };
}
