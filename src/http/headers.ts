import type { HeaderList } from "./frame.js";

/** These describe one connection (RFC 9110 section 7.6.1), and so end where it does. */
const HOP_BY_HOP = /^(connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|expect|host)$/;
/** Claims about who is calling. CGI and WSGI servers read other punctuation in a name as a hyphen. */
const ABOUT_THE_CALLER = /^(conclave[^a-z\d]peer|forwarded$|x[^a-z\d]forwarded|x[^a-z\d]real[^a-z\d]ip$)/;

/** The headers that may pass from one connection to the next. */
export function endToEnd(headers: Headers): HeaderList {
  const listed = (headers.get("connection") ?? "")
    .toLowerCase()
    .split(",")
    .map((name) => name.trim());
  return [...headers].filter(([name]) => !HOP_BY_HOP.test(name) && !listed.includes(name));
}

/** The headers of a caller that a handler may see. */
export function fromCaller(headers: HeaderList): HeaderList {
  return endToEnd(new Headers(headers)).filter(([name]) => !ABOUT_THE_CALLER.test(name));
}

/** Whether a response has no body, whatever its headers say. */
export function isBodiless(method: string, status: number): boolean {
  return method === "HEAD" || status === 204 || status === 205 || status === 304;
}

/**
 * The `Location` of the answer to `from`, as a bare path if it leads to somewhere under `base`. The caller does not
 * know the server by that address, and its redirect must lead back through the tunnel.
 */
export function relocated(location: string, from: string, base: URL): string {
  const prefix = base.pathname.replace(/\/$/, "");
  const to = URL.canParse(location, from) ? new URL(location, from) : undefined;
  if (to?.origin !== base.origin || !`${to.pathname}/`.startsWith(`${prefix}/`)) return location;
  // A path that began with two slashes would be read as a host.
  return `${to.pathname.slice(prefix.length).replace(/^\/(?=\/)/, "/./") || "/"}${to.search}${to.hash}`;
}
