import type { IncomingMessage, ServerResponse } from "node:http";
import { bodyOf, headersOf, writeBody } from "../../adapter/node-streams.js";
import { TUNNEL_URL } from "../../adapter/web.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
import { parseName } from "../../core/names.js";
import { type TunnelFetch, tunnelFetch } from "../../http/index.js";
import { parseToken } from "../../index.js";
import {
  type AgentCommandOptions,
  atExit,
  openAgent,
  readToken,
  type TokenOptions,
  untilStopped,
} from "../agent-options.js";
import { isLocal, listenLocally } from "../local-server.js";
import { print, warn } from "../output.js";

type ForwardOptions = AgentCommandOptions & TokenOptions & { port: number; service?: string; timeout: number };

function refuse(response: ServerResponse, status: number, text: string): void {
  response.writeHead(status, { "content-type": "text/plain; charset=utf-8", "x-content-type-options": "nosniff" });
  response.end(`${text}\n`);
}

async function pass(fetch: TunnelFetch, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const { method = "GET", url = "" } = request;
  if (!isLocal(request)) return refuse(response, 403, "Only local clients may use this tunnel.");
  if (!url.startsWith("/")) return refuse(response, 400, "Ask for a path: this is no general proxy.");
  const gone = new AbortController();
  response.on("close", () => gone.abort());
  const headers = headersOf(request);
  // The far server would take this port for another site. An Origin that really is another site stays, for it to judge.
  if (headers.get("origin") === `http://${request.headers.host}`) headers.delete("origin");
  const hasBody = !/^(GET|HEAD)$/.test(method) && (headers.has("content-length") || headers.has("transfer-encoding"));
  if (!hasBody) headers.delete("content-length");
  // Destroying an unread request would take the response's socket with it.
  const body = hasBody ? bodyOf(request, () => request.resume()) : null;

  const answer = await fetch(TUNNEL_URL + url, { method, headers, body, redirect: "manual", signal: gone.signal });
  response.writeHead(answer.status, answer.statusText || undefined, [...answer.headers].flat());
  if (answer.body) await writeBody(answer.body, response, answer.headers.get("content-length"));
  else response.end();
}

function report(error: unknown, response: ServerResponse): void {
  if (response.destroyed || response.headersSent) {
    response.destroy();
  } else if (error instanceof ConclaveError) {
    warn(error.message);
    refuse(response, hasCode(error, "timeout") ? 504 : hasCode(error, "overloaded") ? 503 : 502, error.message);
  } else {
    refuse(response, 400, "The tunnel cannot carry this method or these headers.");
  }
}

/** Checks the target before anything is connected, and gives the relay if it is a token. */
function relayOf(target: string): string | undefined {
  if (target.includes("/") && !target.includes("cnv_")) return void parseName(target);
  const { kind, relay } = parseToken(target);
  if (kind === "service") return relay;
  throw new ConclaveError("invalid_token", 'This token is for a channel. Use the one that "conclave expose" prints.');
}

export async function forward(argument: string | undefined, options: ForwardOptions): Promise<void> {
  const target = readToken(argument, options);
  const agent = await openAgent(options, { store: "memory", relay: relayOf(target) });
  const fetch = tunnelFetch(agent, target, { service: options.service, timeoutMs: options.timeout * 1000 });
  atExit(() => fetch.close());
  const { server, url } = await listenLocally(options.port, (request, response) => {
    pass(fetch, request, response).catch((error) => report(error, response));
  });
  atExit(() => server.close().closeAllConnections());
  print({ url }, url);
  await untilStopped();
}
