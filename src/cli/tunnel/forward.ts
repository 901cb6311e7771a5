import type { IncomingMessage, ServerResponse } from "node:http";
import { bodyOf, headersOf, writeBody } from "../../adapter/node-streams.js";
import { TUNNEL_URL } from "../../adapter/web.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
import { type TunnelFetch, tunnelFetch } from "../../http/index.js";
import { atExit, untilStopped } from "../lifetime.js";
import { isLocal, listenLocally } from "../local-server.js";
import { print, warn } from "../output.js";
import { type CallingOptions, startCalling } from "../service/calling.js";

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

export async function forward(argument: string | undefined, options: CallingOptions & { port: number }): Promise<void> {
  const { agent, target, dialOptions } = await startCalling(argument, options, "conclave expose");
  const fetch = tunnelFetch(agent, target, dialOptions);
  atExit(() => fetch.close());
  const { server, url } = await listenLocally(options.port, (request, response) => {
    pass(fetch, request, response).catch((error) => report(error, response));
  });
  atExit(() => server.close().closeAllConnections());
  print({ url }, url);
  await untilStopped();
}
