// The note holds what a protocol has no field for. It rides in that protocol's metadata, under "conclave".
import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { isObject, type JsonObject, jsonObject, parseAs } from "../adapter/shapes.js";
import { ConclaveError } from "../core/errors.js";
import { partLabels } from "./codecs/parts.js";
import {
  bytesOf,
  type Codec,
  type Content,
  compact,
  dataOrText,
  type NeutralMessage,
  type Part,
  textOf,
} from "./model.js";

const VERSION = 1;

/** What a part really is, where the protocol's nearest form reads as something else. */
const hint = z.object({ ...partLabels, kind: z.enum(["text", "data", "file", "link"]) });
type Hint = z.infer<typeof hint>;

const note = z.object({
  id: z.string().optional(),
  sentAt: z.int().optional(),
  role: z.enum(["user", "agent"]).optional(),
  conversationId: z.string().optional(),
  replyTo: z.string().optional(),
  metadata: jsonObject.optional(),
  parts: z.array(hint.nullable()).optional(),
});

function hintOf({ kind, name, mediaType, metadata }: Part): Hint {
  return { kind, name, mediaType, metadata };
}

export function writeNote(message: NeutralMessage, codec: Codec): JsonObject {
  const { parts, ...facts } = message;
  const hints = parts.map((part) =>
    isDeepStrictEqual(hintOf(part), hintOf(codec.asRead(part, message))) ? null : hintOf(part),
  );
  const unexpressed: JsonObject = facts;
  for (const fact of codec.expresses) unexpressed[fact] = undefined;
  return { version: VERSION, ...compact({ ...unexpressed, parts: hints.some(Boolean) ? hints : undefined }) };
}

/** Leaves out `sender`, which a bridge takes from the route and never from the payload. */
export function readNote(value: unknown): z.infer<typeof note> {
  if (value === undefined) return {};
  if (isObject(value) && typeof value.version === "number" && value.version > VERSION) {
    throw new ConclaveError("unsupported_version", "A newer bridge wrote it. Upgrade agent-conclave.");
  }
  return parseAs(note, value, '"conclave" note');
}

function convert(part: Part, kind: Hint["kind"]): Content {
  switch (kind) {
    case "text":
      return { kind, text: textOf(part) };
    case "file":
      return { kind, bytes: bytesOf(part) };
    case "link":
      return { kind, url: textOf(part) };
    case "data":
      return part.kind === "data" ? { kind, data: part.data } : dataOrText(textOf(part));
  }
}

export function applyHint(part: Part, given: Hint | null | undefined): Part {
  return given ? { ...given, ...convert(part, given.kind) } : part;
}
