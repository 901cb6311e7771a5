import { type A2aWirePart, a2aMessage, parseAs } from "../../adapter/shapes.js";
import { type Codec, type Content, fileOf, JSON_TYPE, type Part, stash, toBase64, unstash } from "../model.js";

function readContent({ text, raw, url, data }: A2aWirePart): Content {
  if (text !== undefined) return { kind: "text", text };
  if (raw !== undefined) return fileOf(raw);
  return url === undefined ? { kind: "data", data: data ?? null } : { kind: "link", url };
}

export function readA2aPart(part: A2aWirePart): Part {
  const { filename, mediaType, metadata } = part;
  return { ...readContent(part), name: filename || undefined, mediaType: mediaType || undefined, metadata };
}

export function writeA2aPart(part: Part): A2aWirePart {
  const labels = { filename: part.name || undefined, mediaType: part.mediaType || undefined, metadata: part.metadata };
  switch (part.kind) {
    case "text":
      return { text: part.text, ...labels };
    case "file":
      return { raw: toBase64(part.bytes), ...labels };
    case "link":
      return { url: part.url, ...labels };
    case "data":
      // Protobuf's JSON form reads a null as an absent field.
      return part.data === null ? { text: "null", ...labels, mediaType: JSON_TYPE } : { data: part.data, ...labels };
  }
}

/** The payload is an A2A 1.0 `Message`. */
export const a2a: Codec = {
  expresses: ["id", "role", "conversationId", "metadata"],
  asRead: (part) => readA2aPart(writeA2aPart(part)),

  read(message) {
    const { messageId, role, parts, contextId, metadata, ...rest } = parseAs(a2aMessage, message.json(), "A2A message");
    const { conclave: note, ...own } = metadata ?? {};
    return {
      id: messageId,
      role: role === "ROLE_USER" ? "user" : "agent",
      conversationId: contextId,
      metadata: stash("a2a", rest, own),
      parts: parts.map(readA2aPart),
      note,
    };
  },

  write(message, note) {
    const { fields, metadata } = unstash("a2a", message.metadata);
    const wire = {
      ...fields,
      messageId: message.id,
      contextId: message.conversationId,
      role: message.role === "user" ? "ROLE_USER" : "ROLE_AGENT",
      parts: message.parts.map(writeA2aPart),
      metadata: { ...metadata, conclave: note },
    };
    return { contentType: JSON_TYPE, payload: JSON.stringify(parseAs(a2aMessage, wire, "A2A message")) };
  },
};
