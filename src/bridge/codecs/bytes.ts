import { isUtf8 } from "node:buffer";
import { isObject } from "../../adapter/shapes.js";
import { view } from "../../core/bytes.js";
import type { Message } from "../../core/conversation.js";
import {
  bytesOf,
  type Codec,
  dataOrText,
  isJsonType,
  JSON_TYPE,
  type NeutralMessage,
  type Part,
  type Reading,
  typedText,
} from "../model.js";
import { readParts, writeParts } from "./parts.js";

export const NOTE_HEADER = "conclave-note";
const LIST_TYPE = "application/vnd.conclave.parts+json";
/** Half of the room for headers, so that the sender's own still fit. */
const MAX_NOTE_BYTES = 8 * 1024;
const MEDIA_TYPE = /^[\w.+-]{1,100}\/[ -~]{1,150}$/;
const DEFAULT_TYPES = { text: undefined, data: JSON_TYPE, file: "application/octet-stream", link: "text/uri-list" };

function contentTypeOf({ kind, mediaType = "" }: Part): string | undefined {
  return MEDIA_TYPE.test(mediaType) && mediaType !== LIST_TYPE ? mediaType : DEFAULT_TYPES[kind];
}

function readPayload(payload: Uint8Array, contentType: string | undefined): Part {
  // SLIM's payload types, such as "msg", say nothing about the bytes.
  const mediaType = contentType?.includes("/") ? contentType : undefined;
  const textual = mediaType === undefined || /^text\//i.test(mediaType) || isJsonType(mediaType);
  if (!textual || !isUtf8(payload)) return { kind: "file", bytes: payload, mediaType };
  return { ...typedText(view(payload).toString("utf8"), mediaType), mediaType };
}

/** The message's only part, if bare bytes can hold it exactly. */
function soleOf([part, ...others]: Part[]): Part | undefined {
  if (!part || others.length > 0) return undefined;
  // Reading JSON and writing it again would change its bytes.
  if (part.kind !== "data" && isJsonType(part.mediaType)) return undefined;
  return part.kind === "text" && /\p{Cs}/u.test(part.text) ? undefined : part;
}

function jsonIn(text: string | undefined): unknown {
  const content = dataOrText(text ?? "");
  return content.kind === "data" ? content.data : undefined;
}

function read(message: Message): Reading {
  if (message.contentType !== LIST_TYPE) {
    return { parts: [readPayload(message.payload, message.contentType)], note: jsonIn(message.headers[NOTE_HEADER]) };
  }
  const list = message.json();
  const { parts, conclave } = isObject(list) ? list : { parts: undefined, conclave: undefined };
  return { parts: readParts(parts), note: conclave };
}

/** One part is the payload itself, with the note in a header, where `allowed`. Anything else is one JSON object. */
function bytesCodec(allowed: (message: NeutralMessage, part: Part) => boolean): Codec {
  return {
    expresses: [],
    asRead: (part, message) => (soleOf(message.parts) ? readPayload(bytesOf(part), contentTypeOf(part)) : part),
    read,
    write(message, note) {
      const sole = soleOf(message.parts);
      const header = JSON.stringify(note);
      if (sole && allowed(message, sole) && Buffer.byteLength(header) <= MAX_NOTE_BYTES) {
        return { contentType: contentTypeOf(sole), headers: { [NOTE_HEADER]: header }, payload: bytesOf(sole) };
      }
      const conclave = { ...note, parts: undefined };
      return { contentType: LIST_TYPE, payload: JSON.stringify({ parts: writeParts(message.parts), conclave }) };
    },
  };
}

export const raw = bytesCodec(() => true);

/** SLIM does not encrypt headers, so metadata and file names stay in the payload. */
export const slim = bytesCodec((message, part) => !message.metadata && !part.metadata && part.name === undefined);
