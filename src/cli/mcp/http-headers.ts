// Revision 2026-07-28 repeats parts of each request in HTTP headers, and servers refuse a request where they differ.
import { at, type Frame, isObject, statelessRevision } from "../../adapter/mcp/frame.js";

export const HEADER_MISMATCH = -32020;

const NAME_FIELDS = new Map<string | undefined, string>([
  ["tools/call", "name"],
  ["prompts/get", "name"],
  ["resources/read", "uri"],
  ...["get", "update", "cancel"].map((verb): [string, string] => [`tasks/${verb}`, "taskId"]),
  ...["poll", "stream", "subscribe", "unsubscribe"].map((verb): [string, string] => [`events/${verb}`, "name"]),
]);
const WRAPPED = /^=\?base64\?(.*)\?=$/;
const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

function encode(value: string): string {
  const plain = /^[\x20-\x7e]+$/.test(value) && value === value.trim() && !WRAPPED.test(value);
  return plain ? value : `=?base64?${Buffer.from(value).toString("base64")}?=`;
}

function decode(header: string): string {
  const wrapped = WRAPPED.exec(header)?.[1];
  return wrapped === undefined ? header : Buffer.from(wrapped, "base64").toString();
}

/** The headers that follow from a message alone. None for the earlier revisions. */
export function statelessHeaders(frame: Frame): Record<string, string> {
  const revision = statelessRevision(frame);
  const { method, params } = frame.message;
  if (revision === undefined || method === undefined) return {};
  const field = NAME_FIELDS.get(method);
  const name = field && at(params, field);
  return {
    "mcp-protocol-version": encode(revision),
    "mcp-method": encode(method),
    ...(typeof name === "string" && { "mcp-name": encode(name) }),
  };
}

/** The name of a header that is missing or disagrees with the message. */
export function mismatchedHeader(frame: Frame, headers: Record<string, unknown>): string | undefined {
  const differs = ([name, value]: [string, string]): boolean =>
    typeof headers[name] !== "string" || decode(headers[name]) !== decode(value);
  return Object.entries(statelessHeaders(frame)).find(differs)?.[0];
}

/** The headers for those of a tool's arguments that its schema marks with `x-mcp-header`. */
export function argumentHeaders(schema: unknown, value: unknown): Record<string, string> {
  const name = at(schema, "x-mcp-header");
  if (typeof name === "string" && HEADER_NAME.test(name) && ["string", "number", "boolean"].includes(typeof value)) {
    return { [`mcp-param-${name.toLowerCase()}`]: encode(String(value)) };
  }
  const properties = at(schema, "properties");
  if (!isObject(properties) || !isObject(value)) return {};
  return Object.assign({}, ...Object.entries(properties).map(([key, inner]) => argumentHeaders(inner, at(value, key))));
}
