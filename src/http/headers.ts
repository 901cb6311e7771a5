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
