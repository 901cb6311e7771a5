import { TUNNEL_URL } from "../adapter/web.js";
import { abortable, deferred, ignore, onAbort, throwIfAborted } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import type { Agent } from "../index.js";
import { decodeHead, encodeHead, type ResponseHead, violation } from "./frame.js";
import { endToEnd } from "./headers.js";
import { type Call, firstCall, redirected } from "./redirect.js";
import { Exchange, MAX_EXCHANGES, Tunnel } from "./tunnel.js";

/** Options of `tunnelFetch`. */
export interface TunnelFetchOptions {
  /** The listener's service, when the target is a name. Default "default". */
  service?: string;
  /** For each dial. A request itself has no time limit but its signal. Default 30000. */
  timeoutMs?: number;
}

/** A `fetch` whose every request goes to one listener, whatever host its URL names. A bare path will do for a URL. */
export interface TunnelFetch extends AsyncDisposable {
  /** Resolves when the response's headers arrive. Rejects as `tunnelFetch` describes. */
  (input: string | URL | Request, init?: RequestInit): Promise<Response>;
  /** Ends the session. Open and later requests fail with `closed`. */
  close(): Promise<void>;
}

const CANCELLED = new ConclaveError("aborted", "The response's body was cancelled.");

/** Sends one request, and resolves when the response's headers arrive. */
function exchangeOver(tunnel: Tunnel, stream: number, { request, signal }: Call): Promise<Response> {
  const { pathname, search } = new URL(request.url);
  const { method, body } = request;
  const head = encodeHead({ method, path: pathname + search, headers: endToEnd(request.headers), hasBody: !!body });
  const answer = deferred<Response>();
  const exchange: Exchange = new Exchange(tunnel, stream, () => exchange.reset("aborted", CANCELLED));
  const stop = onAbort(signal(), () => exchange.reset("aborted", signal()?.reason));
  onAbort(exchange.over, () => {
    stop();
    answer.reject(exchange.over.reason);
  });

  const onSecondHead = exchange.onHead;
  exchange.onHead = (content) => {
    const { status, statusText, headers, hasBody } = decodeHead<ResponseHead>(content);
    answer.resolve(new Response(hasBody ? exchange.incoming.stream : null, { status, statusText, headers }));
    exchange.onHead = onSecondHead;
    exchange.onEnd = () => exchange.end();
    if (!hasBody) exchange.end();
  };
  exchange.onEnd = () => {
    throw violation("ended a response that it had not begun");
  };
  exchange.send("head", head);
  if (body) exchange.sendBody(body).catch((error) => exchange.reset("aborted", error));
  return answer.promise;
}

/**
 * A `fetch` for the listener that `serveHttp` serves, given its name or token. It dials at the first request, and again
 * after a session is lost; a request is never repeated. Redirects within the tunnel are followed.
 *
 * Requests reject as `agent.dial` does, and with `unavailable` (the session was lost), `overloaded` (1,024 are open),
 * `too_large` (64 KiB of headers), `unsupported_version` or `closed`. As with any `fetch`, an aborted one rejects with
 * its signal's reason, and a malformed one with a `TypeError`. The call itself throws `invalid_argument`.
 *
 * @example const response = await tunnelFetch(agent, token)("/status");
 */
export function tunnelFetch(agent: Agent, target: string, options: TunnelFetchOptions = {}): TunnelFetch {
  if (typeof agent?.dial !== "function" || typeof target !== "string") {
    throw new ConclaveError("invalid_argument", "Call tunnelFetch(agent, nameOrToken).");
  }
  const { service, timeoutMs } = options;
  const closing = new AbortController();
  const tunnels = new Set<Tunnel>();
  let current: Tunnel | undefined;
  let dialing: Promise<Tunnel> | undefined;
  let waiting = 0;
  let lastStream = 0;

  async function dial(): Promise<Tunnel> {
    const tunnel = new Tunnel(await agent.dial(target, { service, timeoutMs, signal: closing.signal }));
    tunnels.add(tunnel);
    void tunnel.done.then(() => tunnels.delete(tunnel));
    if (closing.signal.aborted) tunnel.close(closing.signal.reason);
    current = tunnel;
    return tunnel;
  }

  async function send(call: Call): Promise<Response> {
    throwIfAborted(closing.signal);
    if (waiting + (current?.exchanges.size ?? 0) >= MAX_EXCHANGES) {
      throw new ConclaveError("overloaded", `${MAX_EXCHANGES} requests are open. Read or cancel each response's body.`);
    }
    if (!current?.usable) {
      dialing ??= dial().finally(() => {
        dialing = undefined;
      });
      waiting++;
      await abortable(dialing, call.signal()).finally(() => waiting--);
      throwIfAborted(closing.signal);
    }
    if (!current?.usable) throw violation("ended the session at once");
    lastStream = (lastStream % 0xffff_ffff) + 1;
    return exchangeOver(current, lastStream, call);
  }

  async function fetch(input: string | URL | Request, init?: RequestInit): Promise<Response> {
    let call = firstCall(input instanceof Request ? input : new URL(input, TUNNEL_URL), init);
    try {
      for (;;) {
        call.signal()?.throwIfAborted();
        const response = await send(call);
        const next = redirected(call, response);
        if (!next) return response;
        call = next;
      }
    } catch (error) {
      call.request.body?.cancel(error).catch(ignore);
      call.signal()?.throwIfAborted();
      throw error;
    }
  }

  async function close(): Promise<void> {
    closing.abort(new ConclaveError("closed", "This tunnel is closed. Make another with tunnelFetch."));
    for (const tunnel of tunnels) tunnel.close(closing.signal.reason);
    await dialing?.catch(ignore);
    await Promise.all([...tunnels].map(({ done }) => done));
  }

  return Object.assign(fetch, { close, [Symbol.asyncDispose]: close });
}
