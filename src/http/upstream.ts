// Passes requests on to one HTTP server.
import { Agent as HttpAgent, request as httpRequest, type IncomingMessage } from "node:http";
import { Agent as HttpsAgent, request as httpsRequest } from "node:https";
import { bodyOf, headersOf, writeBody } from "../adapter/node-streams.js";
import { ConclaveError } from "../core/errors.js";
import type { Member } from "../index.js";
import { MAX_HEAD_BYTES } from "./frame.js";
import { isBodiless, relocated } from "./headers.js";

/** Shorter than any common server's, so that a socket is not reused just as the server closes it. */
const IDLE_SOCKET_MS = 1000;
/** A dot segment that `URL` leaves alone, but that a server may act on once it has decoded the path. */
const HIDDEN_DOT_SEGMENT = /(\/|%2f|%5c)(\.|%2e){2}($|\/|%2f|%5c|;)/i;

function parseBase(given: string | URL): URL {
  const base = URL.canParse(String(given)) ? new URL(given) : undefined;
  if (!base || !/^https?:$/.test(base.protocol)) {
    throw new ConclaveError("invalid_argument", 'Give a handler, or a URL such as "http://127.0.0.1:8000".');
  }
  if (!(base.username || base.password || base.search || base.hash)) return base;
  throw new ConclaveError("invalid_argument", "The URL to serve may have no user name, password, query or fragment.");
}

function headersFor(request: Request, peer: Member): Record<string, string> {
  const { "content-length": length, ...headers } = Object.fromEntries(request.headers);
  // Left to itself, Node sends the body of a DELETE unframed, where a server would read it as a second request.
  const framing: Record<string, string> =
    length && /^\d{1,15}$/.test(length) ? { "content-length": length } : { "transfer-encoding": "chunked" };
  return {
    ...headers,
    ...(request.body && framing),
    // `tunnelFetch` decodes nothing.
    "accept-encoding": "identity",
    "conclave-peer-name": encodeURI(peer.name),
    "conclave-peer-id": peer.id,
    "conclave-peer-verified": String(peer.verified),
    "conclave-peer-groups": peer.groups.map((group) => encodeURIComponent(Buffer.from(group).toString())).join(","),
  };
}

/** A handler that reaches the origin of `url` and no other: only the path, never the host, comes from a request. */
export function upstream(
  url: string | URL,
  warn: (warning: ConclaveError) => void,
): { handle(request: Request, peer: Member): Promise<Response>; close(): void } {
  const base = parseBase(url);
  const prefix = base.pathname.replace(/\/$/, "");
  const [send, Agent] = base.protocol === "https:" ? [httpsRequest, HttpsAgent] : [httpRequest, HttpAgent];
  const agent = new Agent({ keepAlive: true, timeout: IDLE_SOCKET_MS });

  function toResponse(incoming: IncomingMessage, method: string, path: string): Response {
    const { statusCode: status = 0, statusMessage: statusText } = incoming;
    const headers = headersOf(incoming);
    const location = headers.get("location");
    if (location) headers.set("location", relocated(location, base.origin + path, base));
    const body = isBodiless(method, status) ? null : bodyOf(incoming, () => incoming.destroy());
    if (!body) incoming.resume();
    return new Response(body, { status, statusText, headers });
  }

  async function handle(request: Request, peer: Member): Promise<Response> {
    const { pathname, search } = new URL(request.url);
    if (prefix && HIDDEN_DOT_SEGMENT.test(pathname)) return new Response("The path is not valid.\n", { status: 400 });
    const path = (pathname === "/" ? base.pathname : prefix + pathname) + search;
    const { method, signal, body } = request;
    const headers = headersFor(request, peer);
    const outgoing = send(base, { method, path, headers, agent, signal, maxHeaderSize: MAX_HEAD_BYTES });
    try {
      const incoming = await new Promise<IncomingMessage>((resolve, reject) => {
        outgoing
          .on("response", resolve)
          .on("error", reject)
          .on("close", () => reject(new Error("No response came.")));
        if (body) void writeBody(body, outgoing, headers["content-length"]);
        else outgoing.end();
      });
      return toResponse(incoming, method, path);
    } catch (cause) {
      outgoing.destroy();
      signal.throwIfAborted();
      const reason = (cause as NodeJS.ErrnoException).code ?? "no valid response";
      warn(
        new ConclaveError("unavailable", `A request to ${base.origin} failed (${reason}). Check that it runs.`, {
          cause,
        }),
      );
      return new Response("The server behind the tunnel did not answer.\n", { status: 502 });
    }
  }

  return { handle, close: () => agent.destroy() };
}
