import { z } from "zod";
import { base64, isObject, type JsonObject, jsonObject, parseAs } from "../../adapter/shapes.js";
import { ConclaveError } from "../../core/errors.js";
import {
  type Codec,
  compact,
  fileOf,
  JSON_TYPE,
  type Part,
  type Reading,
  stash,
  textOf,
  toBase64,
  typedText,
} from "../model.js";

const common = { _meta: jsonObject.optional() };
const mimeType = z.string().optional();
const block = z.discriminatedUnion("type", [
  z.looseObject({ ...common, type: z.literal("text"), text: z.string() }),
  z.looseObject({ ...common, type: z.enum(["image", "audio"]), data: base64, mimeType: z.string() }),
  z.looseObject({ ...common, type: z.literal("resource_link"), uri: z.string(), name: z.string(), mimeType }),
  z.looseObject({
    ...common,
    type: z.literal("resource"),
    resource: z.union([
      z.object({ uri: z.string(), mimeType, text: z.string() }),
      z.object({ uri: z.string(), mimeType, blob: base64 }),
    ]),
  }),
]);
export type McpBlock = z.infer<typeof block>;

const toolResult = z.object({
  ...common,
  content: z.array(block),
  structuredContent: jsonObject.optional(),
  isError: z.boolean().optional(),
});

const rpc = z.object({
  jsonrpc: z.literal("2.0"),
  id: z.union([z.string(), z.number()]).nullish(),
  method: z.string().optional(),
  params: z.looseObject(common).optional(),
  result: jsonObject.optional(),
  error: z.looseObject({ code: z.number(), message: z.string() }).optional(),
});

/** MCP gives an embedded file a URI but no name. */
const ATTACHMENT = "attachment:";

function nameIn(uri: string): string | undefined {
  if (!uri.startsWith(ATTACHMENT)) return uri;
  return new URLSearchParams(uri.slice(ATTACHMENT.length)).get("name") ?? undefined;
}

function readBlock(given: McpBlock): Part {
  const { type, text, data, mimeType, uri, name, resource, _meta, ...rest } = given;
  const metadata = stash("mcp", rest, _meta);
  switch (given.type) {
    case "text":
      return { kind: "text", text: given.text, metadata };
    case "resource_link":
      return { kind: "link", url: given.uri, name: given.name, mediaType: given.mimeType, metadata };
    case "resource": {
      const held = given.resource;
      const content = "text" in held ? typedText(held.text, held.mimeType) : fileOf(held.blob);
      return { ...content, name: nameIn(held.uri), mediaType: held.mimeType, metadata };
    }
    default:
      return { ...fileOf(given.data), mediaType: given.mimeType, metadata };
  }
}

export function writeMcpBlock(part: Part): McpBlock {
  const { name, mediaType: mimeType, metadata: _meta } = part;
  if (part.kind === "link") return { type: "resource_link", uri: part.url, name: name ?? part.url, mimeType, _meta };
  if (part.kind !== "file") return { type: "text", text: textOf(part), _meta };
  const data = toBase64(part.bytes);
  if (mimeType?.startsWith("image/")) return { type: "image", data, mimeType, _meta };
  if (mimeType?.startsWith("audio/")) return { type: "audio", data, mimeType, _meta };
  const uri = name === undefined ? ATTACHMENT : `${ATTACHMENT}?${new URLSearchParams({ name })}`;
  return { type: "resource", resource: { uri, mimeType, blob: data }, _meta };
}

/** The parts of a `CallToolResult`. */
export function readToolResult(value: unknown): { parts: Part[]; isError?: boolean; _meta?: JsonObject } {
  const { content, structuredContent, ...rest } = parseAs(toolResult, value, "MCP tool result");
  const parts = content.map(readBlock);
  if (structuredContent) parts.push({ kind: "data", data: structuredContent });
  return { parts, ...rest };
}

function readLog({ data = null, level, logger, _meta }: JsonObject & { _meta?: JsonObject }): Reading {
  const { conclave: note, ...own } = _meta ?? {};
  const metadata = note === undefined ? stash("mcp", { level, logger }, own) : compact(own);
  if (toolResult.safeParse(data).success) return { parts: readToolResult(data).parts, role: "agent", metadata, note };
  const part: Part = typeof data === "string" ? { kind: "text", text: data } : { kind: "data", data };
  return { parts: [part], role: "agent", metadata, note };
}

/**
 * The payload is a JSON-RPC message. MCP has no plain message, so one is written as the only notification that
 * carries free content, `notifications/message`, with the content blocks of a tool result as its data.
 */
export const mcp: Codec = {
  expresses: ["metadata"],
  asRead: (part) => readBlock(writeMcpBlock(part)),

  read(message) {
    const { id, method, params = {}, result, error } = parseAs(rpc, message.json(), "MCP message");
    const rpcId = id == null ? undefined : String(id);
    const answer = { role: "agent", replyTo: rpcId, note: undefined } as const;
    if (method === "notifications/message") return readLog(params);
    if (method === "tools/call" && typeof params.name === "string") {
      const part: Part = { kind: "data", data: isObject(params.arguments) ? params.arguments : {}, name: params.name };
      return { id: rpcId, parts: [part], metadata: stash("mcp", { method }, params._meta), note: undefined };
    }
    if (result && "content" in result) {
      const { parts, isError, _meta } = readToolResult(result);
      return { ...answer, parts, metadata: stash("mcp", { isError }, _meta) };
    }
    if (error) return { ...answer, parts: [{ kind: "text", text: error.message }], metadata: stash("mcp", { error }) };
    throw new ConclaveError("invalid_argument", "Of MCP, only log messages, tool calls, results and errors translate.");
  },

  write(message, note) {
    const params = {
      level: "info",
      logger: message.sender,
      data: { content: message.parts.map(writeMcpBlock) },
      _meta: { ...message.metadata, conclave: note },
    };
    return {
      contentType: JSON_TYPE,
      payload: JSON.stringify({ jsonrpc: "2.0", method: "notifications/message", params }),
    };
  },
};
