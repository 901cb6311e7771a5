// Built on node:http, because fetch gives up on a response that is silent for five minutes.
import { Agent as HttpAgent, request as httpRequest, type IncomingMessage } from "node:http";
import { Agent as HttpsAgent, request as httpsRequest } from "node:https";
import { createParser, type EventSourceMessage } from "eventsource-parser";
import { onAbort } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { MAX_MESSAGE_BYTES } from "../../core/limits.js";

const MAX_REDIRECTS = 3;
/** Shorter than servers keep an idle connection, since a request that meets a closing one cannot be sent again. */
const KEEP_ALIVE_MS = 2000;

interface HttpCall {
  method: "GET" | "POST" | "DELETE";
  headers: Record<string, string>;
  body?: string;
  signal: AbortSignal;
}

/** Requests to one origin. Its errors name no address or header, since the remote caller sees them. */
export class HttpClient {
  readonly #headers: Record<string, string>;
  readonly #agent: HttpAgent;
  readonly #request: typeof httpRequest;

  constructor(origin: URL, headers: Record<string, string>) {
    const secure = origin.protocol === "https:";
    this.#headers = headers;
    this.#agent = new (secure ? HttpsAgent : HttpAgent)({ keepAlive: true, timeout: KEEP_ALIVE_MS });
    this.#request = secure ? httpsRequest : httpRequest;
  }

  /** Resolves at the response's headers. Redirects are followed within the origin only, which keeps credentials there. */
  async call(url: URL, call: HttpCall, redirects = 0): Promise<IncomingMessage> {
    const response = await this.#once(url, call);
    const { location = "" } = response.headers;
    const redirected = [307, 308].includes(response.statusCode ?? 0) && URL.canParse(location, url.href);
    const next = redirected ? new URL(location, url) : undefined;
    if (next?.origin !== url.origin || redirects >= MAX_REDIRECTS) return response;
    response.resume();
    return this.call(next, call, redirects + 1);
  }

  close(): void {
    this.#agent.destroy();
  }

  #once(url: URL, { method, headers, body, signal }: HttpCall): Promise<IncomingMessage> {
    return new Promise((resolve, reject) => {
      const options = { method, agent: this.#agent, headers: { ...this.#headers, ...headers } };
      const request = this.#request(url, options, resolve);
      request.on("error", (cause: NodeJS.ErrnoException) => {
        const message = `The MCP server cannot be reached (${cause.code ?? "unknown error"}).`;
        reject(new ConclaveError("unavailable", message, { cause }));
      });
      request.end(body);
      request.once(
        "close",
        onAbort(signal, () => request.destroy()),
      );
    });
  }
}

export function isEventStream({ statusCode, headers }: IncomingMessage): boolean {
  return statusCode === 200 && /^text\/event-stream\b/i.test(headers["content-type"] ?? "");
}

function tooLarge(): ConclaveError {
  return new ConclaveError("too_large", "An MCP message exceeds 64 MiB.");
}

/** A request's or a response's body. Rejects with `too_large`. */
export async function readBody(message: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of message.iterator({ destroyOnReturn: false })) {
    size += chunk.length;
    if (size > MAX_MESSAGE_BYTES) throw tooLarge();
    chunks.push(chunk);
  }
  return Buffer.concat(chunks, size).toString("utf8");
}

/** A response's server-sent events. A cut connection ends them as a clean end does. Throws `too_large`. */
export async function* readEvents(
  response: IncomingMessage,
  onRetry?: (delayMs: number) => void,
): AsyncGenerator<EventSourceMessage> {
  const events: EventSourceMessage[] = [];
  let overflowed = false;
  const parser = createParser({
    maxBufferSize: MAX_MESSAGE_BYTES,
    onEvent: (event) => events.push(event),
    onError: ({ type }) => {
      overflowed ||= type === "max-buffer-size-exceeded";
    },
    onRetry,
  });
  try {
    for await (const text of response.setEncoding("utf8").iterator({ destroyOnReturn: false })) {
      parser.feed(text);
      yield* events.splice(0);
      if (overflowed) break;
    }
  } catch {
    return;
  } finally {
    // A stream that ends soon after its reader has left frees the connection for another request.
    const timer = setTimeout(() => response.destroy(), KEEP_ALIVE_MS).unref();
    response.once("end", () => clearTimeout(timer)).resume();
  }
  if (overflowed) throw tooLarge();
}
