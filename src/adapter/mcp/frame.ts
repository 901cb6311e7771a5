/** Each direction has its own ids. `0` is one, and `1` differs from `"1"`, as they do in a `Map`. */
export type RequestId = string | number;

/** A JSON-RPC 2.0 request, notification or response. */
export interface JsonRpcMessage {
  /** The version of JSON-RPC. */
  jsonrpc: "2.0";
  /** Pairs a request with its response. A notification has none, and an error about no request may have `null`. */
  id?: string | number | null | undefined;
  /** What a request or notification asks for. */
  method?: string;
  /** The method's arguments. */
  params?: unknown;
  /** What a successful response gives. */
  result?: unknown;
  /** Why a request failed. */
  error?: { code: number; message: string; data?: unknown };
}

/** A message on its way. Forwarding its text keeps what parsing would lose, such as integers past 2^53. */
export interface Frame {
  readonly message: JsonRpcMessage;
  /** The message as JSON, on one line. */
  readonly text: string;
  /** The receiver's request in whose course this was sent, where that is known. */
  readonly related?: RequestId | undefined;
}

export const CONNECTION_CLOSED = -32000;
export const PARSE_ERROR = -32700;
export const INVALID_REQUEST = -32600;
export const INVALID_PARAMS = -32602;
export const INTERNAL_ERROR = -32603;

export function frameOf(message: JsonRpcMessage, related?: RequestId): Frame {
  return { message, text: JSON.stringify(message), related };
}

export function errorFrame(id: RequestId | null, code: number, message: string): Frame {
  return frameOf({ jsonrpc: "2.0", id, error: { code, message } });
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** What lies at a path of keys in parsed JSON of any shape. */
export function at(value: unknown, ...path: string[]): unknown {
  return path.reduce((node, key) => (isObject(node) && Object.hasOwn(node, key) ? node[key] : undefined), value);
}

export function asId(value: unknown): RequestId | undefined {
  return typeof value === "string" || typeof value === "number" ? value : undefined;
}

/** The id, if this is a request. */
export function requestId({ message }: Frame): RequestId | undefined {
  return message.method === undefined ? undefined : asId(message.id);
}

/** The id of the request that this answers, if it is a response. */
export function answeredId({ message }: Frame): RequestId | undefined {
  return message.method === undefined ? asId(message.id) : undefined;
}

/** The id of the request that this withdraws, if it is a cancellation. No answer to that request is due. */
export function cancelledId({ message }: Frame): RequestId | undefined {
  return message.method === "notifications/cancelled" ? asId(at(message.params, "requestId")) : undefined;
}

export function cancelFrame(id: RequestId, reason: string): Frame {
  return frameOf({ jsonrpc: "2.0", method: "notifications/cancelled", params: { requestId: id, reason } });
}

/** From revision 2026-07-28 on there is no handshake, and each request names its revision. */
export function statelessRevision({ message }: Frame): string | undefined {
  const revision = at(message.params, "_meta", "io.modelcontextprotocol/protocolVersion");
  return typeof revision === "string" ? revision : undefined;
}

function isMessage(value: unknown): value is JsonRpcMessage {
  if (!isObject(value) || value.jsonrpc !== "2.0") return false;
  if (value.id !== undefined && value.id !== null && asId(value.id) === undefined) return false;
  return "method" in value ? typeof value.method === "string" : "result" in value || isObject(value.error);
}

/** The message in `text`, or those of a batch. Undefined if it is not JSON-RPC. */
export function parseFrames(text: string, related?: RequestId): Frame[] | undefined {
  try {
    const value: unknown = JSON.parse(text);
    // In valid JSON a line end can only be white space.
    if (isMessage(value)) return [{ message: value, text: text.replace(/[\r\n]/g, " "), related }];
    if (!Array.isArray(value) || value.length === 0 || !value.every(isMessage)) return undefined;
    return value.map((message) => frameOf(message, related));
  } catch {
    return undefined;
  }
}
