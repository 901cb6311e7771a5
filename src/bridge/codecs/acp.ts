import type { AcpPart } from "../../acp/index.js";
import { acpMessage, isUrl, parseAs } from "../../adapter/shapes.js";
import {
  type Codec,
  type Content,
  fileOf,
  isJsonType,
  JSON_TYPE,
  type Part,
  stash,
  textOf,
  toBase64,
  typedText,
  unstash,
} from "../model.js";

const DEFAULT_TYPES = { text: "text/plain", data: JSON_TYPE, file: "application/octet-stream", link: "*/*" };

function readContent({ content, content_url, content_encoding, content_type }: AcpPart): Content {
  if (content_url != null) return { kind: "link", url: content_url };
  return content_encoding === "base64" ? fileOf(content ?? "") : typedText(content ?? "", content_type ?? undefined);
}

export function readAcpPart(part: AcpPart): Part {
  const { name, content_type, metadata, content, content_url, content_encoding, conclave, ...rest } = part;
  return {
    ...readContent(part),
    name: name ?? undefined,
    mediaType: content_type ?? undefined,
    metadata: stash("acp", { ...rest, metadata: metadata ?? undefined }),
  };
}

function contentTypeOf({ kind, mediaType }: Part): string {
  // Text under a JSON type would be read as data, which keeps its meaning but not its spelling.
  return mediaType === undefined || (kind === "text" && isJsonType(mediaType)) ? DEFAULT_TYPES[kind] : mediaType;
}

export function writeAcpPart(part: Part): AcpPart {
  const labels = {
    ...unstash("acp", part.metadata).fields,
    name: part.name,
    content_type: contentTypeOf(part),
  };
  if (part.kind === "file") return { ...labels, content: toBase64(part.bytes), content_encoding: "base64" };
  if (part.kind === "link" && isUrl(part.url)) return { ...labels, content: undefined, content_url: part.url };
  return { ...labels, content: textOf(part), content_url: undefined, content_encoding: "plain" };
}

/**
 * The payload is an Agent Communication Protocol `Message`. Its schema drops unknown fields of a message but keeps
 * those of a part, so the note sits on the first part.
 */
export const acp: Codec = {
  expresses: ["role", "sentAt"],
  asRead: (part) => readAcpPart(writeAcpPart(part)),

  read(message) {
    const { role, parts, created_at, completed_at } = parseAs(acpMessage, message.json(), "ACP message");
    return {
      role: role === "user" ? "user" : "agent",
      sentAt: created_at ? Date.parse(created_at) : undefined,
      metadata: stash("acp", {
        role: role.includes("/") ? role : undefined,
        completed_at: completed_at === created_at ? undefined : completed_at,
      }),
      parts: parts.map(readAcpPart),
      note: parts[0]?.conclave,
    };
  },

  write(message, note) {
    const time = new Date(message.sentAt).toISOString();
    const [first, ...others] = message.parts.map(writeAcpPart);
    const wire = {
      role: message.role,
      completed_at: time,
      ...unstash("acp", message.metadata).fields,
      created_at: time,
      parts: [{ ...first, conclave: note }, ...others],
    };
    return { contentType: JSON_TYPE, payload: JSON.stringify(parseAs(acpMessage, wire, "ACP message")) };
  },
};
