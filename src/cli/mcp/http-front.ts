import { randomUUID } from "node:crypto";
import type { IncomingMessage, ServerResponse } from "node:http";
import {
  CONNECTION_CLOSED,
  type Frame,
  INTERNAL_ERROR,
  INVALID_REQUEST,
  PARSE_ERROR,
  parseFrames,
  requestId,
  statelessRevision,
} from "../../adapter/mcp/frame.js";
import { type ConclaveError, hasCode } from "../../core/errors.js";
import { isLocal, listenLocally } from "../local-server.js";
import { readBody } from "./http-client.js";
import { HEADER_MISMATCH, mismatchedHeader } from "./http-headers.js";
import { replyError } from "./http-reply.js";
import { HttpSession } from "./http-session.js";
import { StatelessRequests } from "./http-stateless.js";
import type { Dial } from "./remote.js";

const MAX_SESSIONS = 1000;

class Endpoint {
  readonly #dial: Dial;
  readonly #warning: (warning: ConclaveError) => void;
  readonly #stateless: StatelessRequests;
  /** The least recently used comes first. */
  readonly #sessions = new Map<string, HttpSession>();

  constructor(dial: Dial, warning: (warning: ConclaveError) => void) {
    this.#dial = dial;
    this.#warning = warning;
    this.#stateless = new StatelessRequests(dial, warning);
  }

  async handle(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const refuse = (status: number, text: string): void => replyError(response, status, INVALID_REQUEST, text);
    if (!isLocal(request)) return refuse(403, "Only local clients may call this server.");
    if (!/^\/mcp\/?(\?|$)/.test(request.url ?? "")) return refuse(404, "MCP is served at /mcp.");
    const id = request.headers["mcp-session-id"]?.toString();
    let frames: Frame[] | undefined;
    if (request.method === "POST") {
      if (!/^application\/json\b/i.test(request.headers["content-type"] ?? "")) {
        return refuse(415, "The Content-Type must be application/json.");
      }
      frames = parseFrames((await readBody(request)).trim());
      if (!frames) return replyError(response, 400, PARSE_ERROR, "The body is not a JSON-RPC 2.0 message.");
      if (response.destroyed) return;
      if (id === undefined) return this.#withoutSession(frames, request, response);
    } else if (id === undefined || (request.method !== "GET" && request.method !== "DELETE")) {
      response.setHeader("allow", id === undefined ? "POST" : "GET, POST, DELETE");
      return refuse(405, "Send POST, or GET or DELETE with an Mcp-Session-Id.");
    }

    const session = this.#sessions.get(id);
    // Only 404 tells a client to start over.
    if (!session) return refuse(404, "This session is not known. Send initialize without an Mcp-Session-Id.");
    this.#sessions.delete(id);
    if (request.method === "DELETE") {
      await session.close();
      return void response.writeHead(200).end();
    }
    this.#sessions.set(id, session);
    if (frames) session.post(frames, response);
    else session.listen(response);
  }

  async close(): Promise<void> {
    await Promise.all([this.#stateless, ...this.#sessions.values()].map((each) => each.close()));
  }

  #withoutSession(frames: Frame[], request: IncomingMessage, response: ServerResponse): void {
    const frame = frames[0] as Frame;
    const id = requestId(frame);
    if (frames.length === 1 && statelessRevision(frame) !== undefined) {
      const header = id === undefined ? undefined : mismatchedHeader(frame, request.headers);
      if (header) replyError(response, 400, HEADER_MISMATCH, `The ${header} header must agree with the body.`, id);
      else if (id !== undefined) this.#stateless.request(frame, id, response);
      else {
        this.#stateless.notify(frame);
        response.writeHead(202).end();
      }
    } else if (frame.message.method !== "initialize" || id === undefined) {
      replyError(response, 400, INVALID_REQUEST, "Send initialize first, and then its Mcp-Session-Id.", id);
    } else if (this.#makeRoom()) {
      const sessionId = randomUUID();
      const session = new HttpSession(this.#dial, this.#warning);
      this.#sessions.set(sessionId, session);
      session.post(frames, response.setHeader("mcp-session-id", sessionId));
    } else replyError(response, 503, CONNECTION_CLOSED, `${MAX_SESSIONS} sessions are in use. Close some.`, id);
  }

  #makeRoom(): boolean {
    if (this.#sessions.size < MAX_SESSIONS) return true;
    const [id, session] = [...this.#sessions].find(([, each]) => each.idle) ?? [];
    void session?.close();
    return this.#sessions.delete(id as string);
  }
}

/** Serves Streamable HTTP on loopback. Port 0 picks a free one. */
export async function serveOverHttp(
  dial: Dial,
  { port, warning }: { port: number; warning: (warning: ConclaveError) => void },
): Promise<{ url: string; close(): Promise<void> }> {
  const endpoint = new Endpoint(dial, warning);
  const { server, url } = await listenLocally(port, (request, response) => {
    endpoint.handle(request, response).catch((error: unknown) => {
      request.resume();
      if (response.headersSent) response.destroy();
      else if (hasCode(error, "too_large")) replyError(response, 413, INVALID_REQUEST, error.message);
      else replyError(response, 500, INTERNAL_ERROR, "The request could not be read.");
    });
  });
  return {
    url: `${url}/mcp`,
    async close(): Promise<void> {
      server.close();
      await endpoint.close();
      server.closeAllConnections();
    },
  };
}
