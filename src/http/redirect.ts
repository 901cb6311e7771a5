// What the Fetch standard asks of a client around the exchange itself: a body's length, and following redirects.
import { ignore } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";

const MAX_REDIRECTS = 20;
const REDIRECTS = [301, 302, 303, 307, 308];

export interface Call {
  request: Request;
  /** The body in a form that can be sent again, if it was given in one. */
  source: BodyInit | undefined;
  /** A function, because a `Request`'s signal stops firing once nothing refers to the `Request` itself. */
  signal(): AbortSignal | undefined;
  redirects: number;
}

/** Many servers take no request body of unknown length. */
function lengthOf(body: BodyInit | undefined): number | undefined {
  if (typeof body === "string" || body instanceof URLSearchParams) return Buffer.byteLength(String(body));
  if (body instanceof Blob) return body.size;
  return body instanceof ArrayBuffer || ArrayBuffer.isView(body) ? body.byteLength : undefined;
}

export function firstCall(input: URL | Request, init: RequestInit | undefined): Call {
  const request = new Request(input, { duplex: "half", ...init, signal: null } as RequestInit);
  const body = init?.body ?? undefined;
  const length = lengthOf(body);
  if (length !== undefined) request.headers.set("content-length", String(length));
  const signal = (): AbortSignal | undefined => init?.signal ?? (input instanceof Request ? input.signal : undefined);
  return { request, source: length === undefined ? undefined : body, signal, redirects: 0 };
}

/**
 * The call that a response redirects to, if it is to be followed. One that leaves the origin, or needs a streamed body
 * again, goes to the caller as it is.
 */
export function redirected(call: Call, response: Response): Call | undefined {
  const { request, source, redirects } = call;
  const { status } = response;
  Object.defineProperties(response, { url: { value: request.url }, redirected: { value: redirects > 0 } });
  const location = response.headers.get("location");
  if (!REDIRECTS.includes(status) || location === null || request.redirect === "manual") return undefined;
  if (request.redirect === "error" || redirects >= MAX_REDIRECTS) {
    response.body?.cancel().catch(ignore);
    throw new ConclaveError("unavailable", "The HTTP service redirected more often than the request allows.");
  }
  const url = URL.canParse(location, request.url) ? new URL(location, request.url) : undefined;
  const becomesGet = status === 303 ? request.method !== "HEAD" : status < 303 && request.method === "POST";
  const lacksBody = !becomesGet && request.body && source === undefined;
  if (url?.origin !== new URL(request.url).origin || lacksBody) return undefined;

  response.body?.cancel().catch(ignore);
  const headers = [...request.headers].filter(([name]) => !(becomesGet && name.startsWith("content-")));
  const [method, body] = becomesGet ? ["GET", undefined] : [request.method, source];
  return { ...call, request: new Request(url, { method, headers, body }), source: body, redirects: redirects + 1 };
}
