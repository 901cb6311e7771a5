import { BlockList, isIP } from "node:net";
import { ConclaveError } from "../core/errors.js";
import { DEFAULT_RELAY_PORT } from "../core/limits.js";
import { quoted } from "../core/text.js";

export const DEFAULT_RELAY = `grpc://127.0.0.1:${DEFAULT_RELAY_PORT}`;

const DEFAULT_PORTS = new Map([
  ["grpc", DEFAULT_RELAY_PORT],
  ["grpcs", DEFAULT_RELAY_PORT],
  ["nats", 4222],
  ["tls", 4222],
]);

export interface Endpoint {
  readonly transport: "grpc" | "nats";
  readonly secure: boolean;
  /** A name or an IP address, without brackets. */
  readonly host: string;
  readonly port: number;
  /** Scheme, host and port: never credentials. */
  readonly url: string;
}

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet("127.0.0.0", 8);
LOOPBACK.addAddress("::1", "ipv6");

/** Judged by the spelling alone: what another name resolves to can change after the check. */
export function isLoopback(host: string): boolean {
  const family = isIP(host);
  return family === 0 ? host.toLowerCase() === "localhost" : LOOPBACK.check(host, family === 6 ? "ipv6" : "ipv4");
}

/** A URL has an IPv6 address in brackets, and a socket takes it without. */
export function withoutBrackets(host: string): string {
  return host.replace(/^\[(.*)\]$/, "$1");
}

export function formatUrl(scheme: string, host: string, port: number): string {
  return `${scheme}://${host.includes(":") ? `[${host}]` : host}:${port}`;
}

/** Parses one relay address, or several with commas between. Throws `invalid_argument`. */
export function parseAddress(address: string): [Endpoint, ...Endpoint[]] {
  const refuse = (flaw: string): never => {
    // Whatever stands before an @ or after a ? may be a secret.
    const shown = address.replace(/^(\s*\w+:\/\/)?.*@/s, "$1***@").replace(/[?#].*/s, "?***");
    throw new ConclaveError("invalid_argument", `The relay address ${quoted(shown)} is not valid: ${flaw}.`);
  };
  const [first, ...others] = address
    .split(",")
    .map((part) => part.trim())
    .filter((part) => part !== "")
    .map((part) => parseEndpoint(part, refuse));
  if (!first) return refuse(`it is empty. Give one such as ${DEFAULT_RELAY}`);
  if (others.some((other) => other.transport !== first.transport)) refuse("a list cannot mix gRPC and NATS addresses");
  return [first, ...others];
}

function parseEndpoint(text: string, refuse: (flaw: string) => never): Endpoint {
  const scheme = /^(\w+):\/\//.exec(text)?.[1]?.toLowerCase() ?? "";
  const defaultPort = DEFAULT_PORTS.get(scheme);
  if (!defaultPort) return refuse("it must begin with grpc://, grpcs://, nats:// or tls://");
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^([\w.-]+|\[[\da-f:.]+\])$/i.test(url.hostname) || url.port === "0") {
    return refuse(`it needs a host and may have a port from 1 to 65535, as in ${scheme}://127.0.0.1:${defaultPort}`);
  }
  const transport = scheme.startsWith("grpc") ? "grpc" : "nats";
  if (transport === "grpc") {
    if (url.username || url.password) refuse("credentials belong in auth.token or $CONCLAVE_API_KEY");
    if (url.pathname.length > 1 || url.search || url.hash) refuse("nothing may follow the port");
  }
  const host = withoutBrackets(url.hostname).toLowerCase();
  const port = url.port === "" ? defaultPort : Number(url.port);
  return { transport, secure: scheme === "grpcs" || scheme === "tls", host, port, url: formatUrl(scheme, host, port) };
}
