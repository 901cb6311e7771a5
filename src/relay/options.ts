import { ConclaveError } from "../core/errors.js";
import { DEFAULT_RELAY_PORT, DEFAULT_RETENTION_SECONDS } from "../core/limits.js";
import { quoted } from "../core/text.js";
import { isLoopback } from "../transport/address.js";
import { DEFAULT_MEMORY_BYTES } from "../transport/memory.js";
import type { RelayAuth } from "../transport/options.js";
import type { RelayLogger } from "./context.js";
import type { Limits, RelayLimits } from "./tenants.js";

/** Paths of PEM files. They are read again each second, and a change applies to new connections. */
export interface RelayTlsOptions {
  /** The relay's certificate, followed by its intermediates. */
  certFile: string;
  keyFile: string;
  /** Turns on mutual TLS: every client needs a certificate from one of these authorities. */
  clientCaFile?: string;
}

/** Admits bearers of a JWT that has `sub` and `exp`. A link ends when its token expires. */
export interface RelayJwtOptions {
  /** The issuer's keys: an https:// URL, or the path of a file. */
  jwks: string;
  issuer: string;
  audience: string;
}

export interface RelayOptions {
  /** Default 127.0.0.1. Beyond loopback the relay needs `tls` and authentication, or `insecure`. */
  host?: string;
  /** Default 46380. 0 takes a free port. */
  port?: number;
  /** Keeps the log in SQLite in this folder. With neither this nor `nats`, it is kept in memory. */
  dataDir?: string;
  /** Keeps the log in JetStream at this nats:// or tls:// address. Any number of such relays can run side by side. */
  nats?: string;
  /** The relay's credentials for `nats`. */
  natsAuth?: RelayAuth;
  /** How long a record is kept. Default 7 days. Not with `nats`, where the stream decides. */
  retentionSeconds?: number;
  /**
   * Past it, appends get `overloaded`. A record counts as its length plus 256. Default 64 GiB with `dataDir`, else
   * 2 GiB. Not with `nats`.
   */
  maxBytes?: number;
  tls?: RelayTlsOptions;
  /** A file from `createApiKey`. A key whose line is deleted loses its connections within a second. */
  apiKeysFile?: string;
  jwt?: RelayJwtOptions;
  /** Allows listening beyond loopback without TLS or without authentication. Default false. */
  insecure?: boolean;
  limits?: RelayLimits;
  /** Open sockets, authenticated or not. Further ones are dropped. Default 50,000. */
  maxSockets?: number;
  /** Serves `/healthz` and `/metrics` over plain HTTP on this port. 0 takes a free one. Default: not served. */
  metricsPort?: number;
  /** Default 127.0.0.1. */
  metricsHost?: string;
  /** Default: nothing is logged. */
  logger?: RelayLogger;
  /** Aborts the start. It has no effect on a relay that is running. */
  signal?: AbortSignal;
}

/** Options that are checked, with their defaults filled in. */
export interface Settings extends RelayOptions {
  host: string;
  port: number;
  retentionSeconds: number;
  maxBytes: number;
  limits: Limits;
  maxSockets: number;
  metricsHost: string;
}

const DEFAULT_DISK_BYTES = 64 * 1024 ** 3;
const MAX_SOCKETS = 50_000;

/** A misspelt option is refused, since it could leave the relay open. */
const KNOWN: Record<keyof RelayOptions, "text" | "port" | "amount" | "object" | "boolean"> = {
  host: "text",
  port: "port",
  dataDir: "text",
  nats: "text",
  natsAuth: "object",
  retentionSeconds: "amount",
  maxBytes: "amount",
  tls: "object",
  apiKeysFile: "text",
  jwt: "object",
  insecure: "boolean",
  limits: "object",
  maxSockets: "amount",
  metricsPort: "port",
  metricsHost: "text",
  logger: "object",
  signal: "object",
};

const KINDS = {
  text: ["a string that is not empty", (value) => typeof value === "string" && value.trim() !== ""],
  port: ["a number from 0 to 65535", (value) => typeof value === "number" && value === (value & 0xffff)],
  amount: ["a number above 0", (value) => typeof value === "number" && value > 0],
  object: ["an object", (value) => typeof value === "object" && value !== null],
  boolean: ["true or false", (value) => typeof value === "boolean"],
} satisfies Record<string, [expected: string, test: (value: unknown) => boolean]>;

function refuse(message: string): never {
  throw new ConclaveError("invalid_argument", message);
}

function checkFields(
  given: object,
  known: Record<string, keyof typeof KINDS>,
  prefix = "",
  needed: string[] = [],
): void {
  const fields = given as Record<string, unknown>;
  for (const name of new Set([...needed, ...Object.keys(fields)])) {
    if (fields[name] === undefined && !needed.includes(name)) continue;
    if (!Object.hasOwn(known, name)) {
      refuse(`The relay has no option ${quoted(prefix + name)}. It has ${Object.keys(known).join(", ")}.`);
    }
    const [expected, test] = KINDS[known[name] as keyof typeof KINDS];
    if (!test(fields[name])) refuse(`The relay's ${prefix}${name} must be ${expected}.`);
  }
}

function checkShape(options: RelayOptions): void {
  if (typeof options !== "object" || options === null) refuse("The relay's options must be an object.");
  checkFields(options, KNOWN);
  const { tls, jwt, limits = {} } = options;
  if (tls)
    checkFields(tls, { certFile: "text", keyFile: "text", clientCaFile: "text" }, "tls.", ["certFile", "keyFile"]);
  if (jwt) checkFields(jwt, { jwks: "text", issuer: "text", audience: "text" }, "jwt.", ["jwks", "issuer", "audience"]);
  const amounts = {
    connections: "amount",
    topics: "amount",
    appendBytesPerSecond: "amount",
    storedBytes: "amount",
  } as const;
  checkFields(limits, amounts, "limits.");
}

function checkStore({ nats, natsAuth, dataDir, retentionSeconds, maxBytes, limits }: RelayOptions): void {
  if (nats && dataDir) refuse("A relay keeps its log either in a data folder or in NATS. Give one of them.");
  if (nats && !/^\s*(nats|tls):\/\//i.test(nats)) refuse("The NATS address must begin with nats:// or tls://.");
  if (nats && (retentionSeconds || maxBytes)) {
    refuse(
      "On NATS the stream sets retention and size. Put ?retentionSeconds=N&maxBytes=N in the address to create it so.",
    );
  }
  if (natsAuth && !nats) refuse("NATS credentials were given without a NATS address.");
  if (limits?.storedBytes && !dataDir) refuse("Stored bytes per principal can be limited only with a data folder.");
}

/** Throws `invalid_argument`. */
export function settingsOf(options: RelayOptions): Settings {
  checkShape(options);
  checkStore(options);
  const { tls, limits = {} } = options;
  const host = (options.host ?? "127.0.0.1").trim().replace(/^\[(.*)\]$/, "$1");
  const authenticated = Boolean(options.apiKeysFile || options.jwt || tls?.clientCaFile);
  if (!isLoopback(host) && !(tls && authenticated) && !options.insecure) {
    const missing = [
      !tls && "TLS (--tls-cert, --tls-key)",
      !authenticated && "authentication (--api-keys, --jwks or --tls-client-ca)",
    ];
    refuse(
      `The relay will not listen on ${quoted(host)} without ${missing.filter(Boolean).join(" and ")}. ` +
        "On a network that you trust, --insecure (insecure: true) allows it.",
    );
  }
  const maxBytes = options.maxBytes ?? (options.dataDir ? DEFAULT_DISK_BYTES : DEFAULT_MEMORY_BYTES);
  return {
    ...options,
    host,
    port: options.port ?? DEFAULT_RELAY_PORT,
    retentionSeconds: options.retentionSeconds ?? DEFAULT_RETENTION_SECONDS,
    maxBytes,
    // Without authentication all clients are one principal, which has nobody to starve.
    limits: {
      connections: limits.connections ?? (authenticated ? 2500 : 10_000),
      topics: limits.topics ?? (authenticated ? 50_000 : 200_000),
      appendBytesPerSecond: limits.appendBytesPerSecond ?? (authenticated ? 512 * 1024 ** 2 : Infinity),
      storedBytes: limits.storedBytes ?? (authenticated ? Math.ceil(maxBytes / 4) : Infinity),
    },
    maxSockets: options.maxSockets ?? MAX_SOCKETS,
    metricsHost: options.metricsHost ?? "127.0.0.1",
  };
}
