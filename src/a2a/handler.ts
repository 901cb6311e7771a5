import { A2A_VERSION_HEADER, AGENT_CARD_PATH, AgentCard, Extensions, HTTP_EXTENSION_HEADER } from "@a2a-js/sdk";
import { LEGACY_HTTP_EXTENSION_HEADER } from "@a2a-js/sdk/compat/v0_3";
import { LegacyJsonRpcTransportHandler } from "@a2a-js/sdk/compat/v0_3/server";
import { VersionNotSupportedError } from "@a2a-js/sdk/errors";
import { type A2ARequestHandler, defaultServerCallContextBuilder, JsonRpcTransportHandler } from "@a2a-js/sdk/server";
import { drain } from "../adapter/drain.js";
import { isObject, type JsonObject } from "../adapter/shapes.js";
import { eventStream, ownerOf, readJson } from "../adapter/web.js";
import { ignore } from "../core/async.js";
import { hasCode } from "../core/errors.js";
import type { Member } from "../index.js";

const PARSE_ERROR = -32700;
const INVALID_REQUEST = -32600;
const SUBSCRIPTIONS: unknown[] = ["SubscribeToTask", "tasks/resubscribe"];

/** The card with this service as its only address. A signed card is left alone, since any change would void it. */
function cardAt(card: AgentCard, url: string): unknown {
  const json = AgentCard.toJSON(card) as JsonObject;
  if (card.signatures?.length > 0) return json;
  return {
    // Protobuf's JSON leaves out empty lists, which clients of 0.3 require.
    description: "",
    skills: [],
    defaultInputModes: [],
    defaultOutputModes: [],
    ...json,
    supportedInterfaces: ["1.0", "0.3"].map((protocolVersion) => ({
      url,
      protocolBinding: "JSONRPC",
      protocolVersion,
    })),
    url,
    preferredTransport: "JSONRPC",
    protocolVersion: "0.3",
  };
}

async function answer(handler: A2ARequestHandler, request: Request, peer: Member, body: JsonObject): Promise<Response> {
  const requestedVersion = request.headers.get(A2A_VERSION_HEADER) || "0.3";
  const legacy = requestedVersion === "0.3";
  const extensionHeader = legacy ? LEGACY_HTTP_EXTENSION_HEADER : HTTP_EXTENSION_HEADER;
  const toError = legacy
    ? LegacyJsonRpcTransportHandler.mapToLegacyJSONRPCError
    : JsonRpcTransportHandler.mapToJSONRPCError;
  const failure = (error: unknown): JsonObject => ({ jsonrpc: "2.0", id: body.id ?? null, error: toError(error) });
  try {
    if (!legacy && requestedVersion !== "1.0") throw new VersionNotSupportedError("This agent speaks A2A 1.0 and 0.3.");
    const extensions = request.headers.get(extensionHeader) ?? request.headers.get(HTTP_EXTENSION_HEADER);
    const context = defaultServerCallContextBuilder({
      user: { isAuthenticated: true, userName: ownerOf(peer) },
      extensions: Extensions.parseServiceParameter(extensions ?? undefined),
      headers: Object.fromEntries(request.headers),
      requestedVersion,
    });
    context.state.set("peer", peer);
    const transport = legacy ? new LegacyJsonRpcTransportHandler(handler) : new JsonRpcTransportHandler(handler);
    const result = await transport.handle(body, context);
    const headers = (): Headers =>
      new Headers(context.activatedExtensions ? { [extensionHeader]: context.activatedExtensions.join(", ") } : {});
    if (!(Symbol.asyncIterator in result)) return Response.json(result, { headers: headers() });

    // A failure before the first event is a plain answer, which clients turn into the error's own class.
    const first = await result.next();
    const events = (async function* (): AsyncGenerator<unknown> {
      try {
        if (!first.done) yield first.value;
        yield* result;
      } catch (error) {
        yield failure(error);
      }
    })();
    // The SDK stores a task's events only as its stream is read, so a send is read to the end even with nobody there.
    const abandoned = (): void =>
      void (SUBSCRIPTIONS.includes(body.method) ? result.return() : drain(events)).catch(ignore);
    return eventStream(events, abandoned, headers());
  } catch (error) {
    return Response.json(failure(error));
  }
}

/** A2A's JSON-RPC binding, in versions 1.0 and 0.3, on every path but the card's. */
export async function handleA2a(
  handler: A2ARequestHandler,
  url: string,
  request: Request,
  peer: Member,
): Promise<Response> {
  if (request.method === "GET" && new URL(request.url).pathname === `/${AGENT_CARD_PATH}`) {
    return Response.json(cardAt(await handler.getAgentCard(), url));
  }
  if (request.method !== "POST") return new Response(`The agent card is at /${AGENT_CARD_PATH}.\n`, { status: 404 });
  const refuse = (code: number, message: string): Response =>
    Response.json({ jsonrpc: "2.0", id: null, error: { code, message } });
  let body: unknown;
  try {
    body = await readJson(request);
  } catch (error) {
    return refuse(hasCode(error, "too_large") ? INVALID_REQUEST : PARSE_ERROR, (error as Error).message);
  }
  return isObject(body) ? answer(handler, request, peer, body) : refuse(INVALID_REQUEST, "Send one JSON-RPC request.");
}
