import { type Service, service } from "../adapter/service.js";
import { TUNNEL_URL } from "../adapter/web.js";
import { ignore, onAbort } from "../core/async.js";
import { utf8 } from "../core/bytes.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import type { Listener, Member, Session } from "../index.js";
import { decodeHead, encodeHead, type HeaderList, type RequestHead, violation } from "./frame.js";
import { endToEnd, fromCaller, isBodiless, relocated } from "./headers.js";
import { Exchange, MAX_EXCHANGES, Tunnel } from "./tunnel.js";
import { upstream } from "./upstream.js";

const TUNNEL_BASE = new URL(TUNNEL_URL);

/** Answers one request. `peer` comes from the session. `request.signal` fires if the caller gives up or is lost. */
export type HttpHandler = (request: Request, peer: Member) => Response | Promise<Response>;

/** Options of `serveHttp`. */
export interface ServeHttpOptions {
  /** The most requests in progress, from all callers together. Further ones get `overloaded`. Default 4096. */
  maxRequests?: number;
  /** Told when a handler fails or the URL cannot be reached. The caller gets status 500 or 502, without the details. */
  onWarning?: (warning: ConclaveError) => void;
}

function toRequest(head: RequestHead, exchange: Exchange): Request {
  if (typeof head.path !== "string" || !head.path.startsWith("/")) throw violation("sent a malformed path");
  const interrupted = new AbortController();
  const request = new Request(TUNNEL_URL + head.path, {
    method: head.method,
    headers: fromCaller(head.headers),
    body: head.hasBody ? exchange.incoming.stream : null,
    signal: interrupted.signal,
    duplex: "half",
  } as RequestInit);
  onAbort(exchange.over, () => {
    // Naming the request here keeps it alive: its signal would stop firing if it were collected.
    if (!exchange.finished && !request.signal.aborted) interrupted.abort(exchange.over.reason);
  });
  return request;
}

/** Sends the headers, and gives the body that is to follow them. */
function sendHead(exchange: Exchange, { method, url }: Request, response: Response): ReadableStream<Uint8Array> | null {
  const { status, statusText, body } = response;
  if (!(status >= 200) || body?.locked || response.bodyUsed)
    throw new TypeError("The handler gave no unread Response.");
  // What `fetch` returns is decoded already, but keeps the headers of the encoded form.
  const decoded = response.type !== "default" && response.headers.has("content-encoding");
  const headers: HeaderList = endToEnd(response.headers)
    .filter(([name]) => !(decoded && /^content-(encoding|length)$/.test(name)))
    .map(([name, value]) => [name, name === "location" ? relocated(value, url, TUNNEL_BASE) : value]);
  const hasBody = !!body && !isBodiless(method, status);
  exchange.send("head", encodeHead({ status, statusText, headers, hasBody }));
  if (!hasBody) body?.cancel().catch(ignore);
  return hasBody ? body : null;
}

/**
 * Answers the requests of `tunnelFetch` with a handler, or passes them to the HTTP server at a URL. No request reaches
 * any other origin, and that server learns the caller from the `Conclave-Peer-*` headers. Closing aborts the
 * requests in progress. Throws `invalid_argument`.
 *
 * @example serveHttp(await agent.listen(), (request, peer) => new Response(`Hello, ${peer.name}`));
 */
export function serveHttp(
  listener: Listener,
  handlerOrUrl: HttpHandler | string | URL,
  options: ServeHttpOptions = {},
): Service {
  const { maxRequests = 4096, onWarning = ignore } = options;
  if (typeof listener?.[Symbol.asyncIterator] !== "function") {
    throw new ConclaveError("invalid_argument", "Call serveHttp(await agent.listen(), handlerOrUrl).");
  }
  if (!(maxRequests >= 1)) throw new ConclaveError("invalid_argument", "maxRequests must be at least 1.");
  const warn = (cause: unknown): void =>
    queueMicrotask(() => onWarning(asConclaveError(cause, "unavailable", "An HTTP handler failed. See the cause.")));
  const target =
    typeof handlerOrUrl === "function" ? { handle: handlerOrUrl, close: ignore } : upstream(handlerOrUrl, warn);
  const tunnels = new Set<Tunnel>();
  const closed = new ConclaveError("closed", "The HTTP service was closed.");
  // A request counts until its handler is done, even if its caller has left, so that aborting cannot get round the limit.
  let running = 0;

  async function answer(exchange: Exchange, request: Request, peer: Member): Promise<void> {
    let body: ReadableStream<Uint8Array> | null;
    try {
      body = sendHead(exchange, request, await target.handle(request, peer));
    } catch (error) {
      if (!exchange.over.aborted) warn(error);
      body = sendHead(exchange, request, new Response("The handler failed.\n", { status: 500 }));
    }
    try {
      if (body) await exchange.sendBody(body);
      exchange.end();
    } catch (error) {
      if (!exchange.over.aborted) warn(error);
      exchange.reset("failed", error);
    }
  }

  function accept(session: Session): void {
    const tunnel: Tunnel = new Tunnel(session, ({ stream, content }) => {
      if (running >= maxRequests || tunnel.exchanges.size >= MAX_EXCHANGES) {
        tunnel.send({ type: "reset", stream, content: utf8("overloaded") });
        return;
      }
      const exchange = new Exchange(tunnel, stream);
      const request = toRequest(decodeHead<RequestHead>(content), exchange);
      running++;
      void answer(exchange, request, session.peer).finally(() => running--);
    });
    tunnels.add(tunnel);
    void tunnel.done.then(() => tunnels.delete(tunnel));
  }

  const accepting = (async (): Promise<void> => {
    for await (const session of listener) accept(session);
  })().catch(warn);

  return service(async () => {
    await listener.close();
    await accepting;
    for (const tunnel of tunnels) tunnel.close(closed);
    await Promise.all([...tunnels].map(({ done }) => done));
    target.close();
  });
}
