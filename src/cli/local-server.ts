// An HTTP server for the programs of this machine.
import { once } from "node:events";
import { createServer, type IncomingMessage, type RequestListener, type Server } from "node:http";
import type { AddressInfo } from "node:net";
import { InvalidArgumentError } from "commander";
import { ConclaveError } from "../core/errors.js";

const LOOPBACK = /^(localhost|127\.0\.0\.1|\[::1\])(:\d+)?$/i;

export function parsePort(value: string): number {
  if (/^\d{1,5}$/.test(value) && Number(value) <= 65_535) return Number(value);
  throw new InvalidArgumentError("Give a port number, or 0 for a free one.");
}

/**
 * A web page can make a browser call loopback, but only under the page's own Host or Origin. A plain link or image
 * carries no Origin, and shows itself in Sec-Fetch-Site.
 */
export function isLocal({ headers: { host = "", origin, "sec-fetch-site": site } }: IncomingMessage): boolean {
  if (!LOOPBACK.test(host)) return false;
  return origin === undefined ? site !== "cross-site" : LOOPBACK.test(origin.replace(/^https?:\/\//, ""));
}

/** Listens on 127.0.0.1. Port 0 picks a free one. */
export async function listenLocally(port: number, listener: RequestListener): Promise<{ server: Server; url: string }> {
  // A server that closes idle connections before its clients do makes some of their requests fail. An upload may take
  // as long as the far side needs.
  const server = createServer({ keepAliveTimeout: 120_000, requestTimeout: 0, headersTimeout: 60_000 }, listener);
  await once(server.listen(port, "127.0.0.1"), "listening").catch((cause: NodeJS.ErrnoException) => {
    const message = `Port ${port} cannot be opened (${cause.code}). Choose another, or 0 for a free one.`;
    throw new ConclaveError("unavailable", message, { cause });
  });
  return { server, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}` };
}
