import type { Envelope, Message } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { a2a } from "./codecs/a2a.js";
import { acp } from "./codecs/acp.js";
import { NOTE_HEADER, raw, slim } from "./codecs/bytes.js";
import { map } from "./codecs/map.js";
import { mcp } from "./codecs/mcp.js";
import { type Codec, compact, type NeutralMessage } from "./model.js";
import { applyHint, readNote, writeNote } from "./note.js";

const CODECS = new Map(Object.entries<Codec>({ a2a, acp, mcp, map, slim, raw }));

/** The end of the year 9999, past which a time has no ISO form that ACP accepts. */
const LATEST_MS = 253_402_300_799_999;

export function codecFor(protocol: string): Codec {
  const codec = CODECS.get(protocol);
  if (codec) return codec;
  const known = [...CODECS.keys()].join(", ");
  throw new ConclaveError("invalid_argument", `The protocol ${quoted(protocol)} does not translate; ${known} do.`);
}

function isTime(ms: number | undefined): boolean {
  return ms !== undefined && ms >= 0 && ms <= LATEST_MS;
}

export function decode(message: Message, sender: string): NeutralMessage {
  const found = codecFor(message.protocol).read(message);
  if (found.parts.length === 0) throw new ConclaveError("invalid_argument", "It has no content.");
  const note = readNote(found.note);
  return {
    id: note.id || found.id || message.id,
    sender,
    sentAt: [note.sentAt, found.sentAt, message.sentAt.getTime()].find(isTime) ?? 0,
    role: note.role ?? found.role ?? "user",
    conversationId: note.conversationId ?? found.conversationId,
    replyTo: note.replyTo ?? found.replyTo,
    metadata: compact({ ...found.metadata, ...note.metadata }),
    parts: found.parts.map((part, index) => applyHint(part, note.parts?.[index])),
  };
}

export function encode(message: NeutralMessage, protocol: string): Envelope {
  const codec = codecFor(protocol);
  return { protocol, ...codec.write(message, writeNote(message, codec)) };
}

/** The message in another protocol, with the sender's own headers. Throws if it does not translate. */
export function translate(message: Message, sender: string, protocol: string): Envelope {
  const envelope = encode(decode(message, sender), protocol);
  const { [NOTE_HEADER]: _, ...headers } = message.headers;
  return { ...envelope, headers: { ...headers, ...envelope.headers } };
}
