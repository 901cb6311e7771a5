// Checks a relay's options, and fills in their defaults.
import { ConclaveError } from "../core/errors.js";
import { DEFAULT_RELAY_PORT, DEFAULT_RETENTION_SECONDS } from "../core/limits.js";
import { quoted } from "../core/text.js";
import { isLoopback, withoutBrackets } from "../transport/address.js";
import { DEFAULT_MEMORY_BYTES } from "../transport/memory.js";
import { LOG_LEVELS, SILENT } from "./logger.js";
import type { RelayLogger, RelayOptions } from "./options.js";
import type { Limits } from "./tenants.js";

/** Options that are checked, with their defaults filled in. */
export interface Settings extends RelayOptions {
  host: string;
  port: number;
  retentionSeconds: number;
  maxBytes: number;
  limits: Limits;
  metricsHost: string;
  logger: RelayLogger;
}

const DEFAULT_DISK_BYTES = 64 * 1024 ** 3;

/** A misspelt option is refused, since it could leave the relay open. */
const KNOWN: Record<keyof RelayOptions, keyof typeof KINDS> = {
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
  metricsPort: "port",
  metricsHost: "text",
  logger: "logger",
  signal: "signal",
};

const KINDS = {
  text: ["a string that is not empty", (value) => typeof value === "string" && value.trim() !== ""],
  port: ["a number from 0 to 65535", (value) => typeof value === "number" && value === (value & 0xffff)],
  amount: ["a number above 0", (value) => typeof value === "number" && value > 0],
  object: ["an object", (value) => typeof value === "object" && value !== null],
  boolean: ["true or false", (value) => typeof value === "boolean"],
  logger: [
    `an object with the methods ${LOG_LEVELS.join(", ")}`,
    (value) => LOG_LEVELS.every((level) => typeof (value as RelayLogger | null)?.[level] === "function"),
  ],
  signal: ["an AbortSignal", (value) => value instanceof AbortSignal],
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

function hostOf(given = "127.0.0.1"): string {
  return withoutBrackets(given.trim());
}

/** Throws `invalid_argument`. */
export function settingsOf(options: RelayOptions): Settings {
  checkShape(options);
  checkStore(options);
  const { tls, limits = {} } = options;
  const host = hostOf(options.host);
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
    metricsHost: hostOf(options.metricsHost),
    logger: options.logger ?? SILENT,
  };
}
