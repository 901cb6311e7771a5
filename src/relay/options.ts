import type { RelayAuth } from "../transport/options.js";

/** Paths of PEM files. They are read again each second, and a change applies to new connections. */
export interface RelayTlsOptions {
  /** The relay's certificate, followed by its intermediates. */
  certFile: string;
  /** The private key of that certificate, not encrypted. */
  keyFile: string;
  /** Turns on mutual TLS: every client needs a certificate from one of these authorities. Default: none is asked for. */
  clientCaFile?: string;
}

/** Admits bearers of a JWT that has `sub` and `exp`. A link ends when its token expires. */
export interface RelayJwtOptions {
  /** The issuer's keys: an https:// URL, or the path of a file. */
  jwks: string;
  /** What `iss` must be. */
  issuer: string;
  /** What `aud` must be or hold. */
  audience: string;
}

/** The options of `startRelay`. One that is unknown, or conflicts with another, gets `invalid_argument`. */
export interface RelayOptions {
  /** Default 127.0.0.1. Beyond loopback the relay needs `tls` and authentication, or `insecure`. */
  host?: string;
  /** Default 46380. 0 takes a free port. */
  port?: number;
  /** Keeps the log in SQLite in this folder. With neither this nor `nats`, it is kept in memory. */
  dataDir?: string;
  /** Keeps the log in JetStream at this nats:// or tls:// address. Any number of such relays can run side by side. */
  nats?: string;
  /** The relay's credentials for `nats`. Unlike an agent's, `token` has no default. */
  natsAuth?: RelayAuth;
  /** How long a record is kept. Default 7 days. Not with `nats`, where the stream decides. */
  retentionSeconds?: number;
  /**
   * Past it, appends get `overloaded`. A record counts as its length plus 256. Default 64 GiB with `dataDir`, else
   * 2 GiB. Not with `nats`.
   */
  maxBytes?: number;
  /** Serves grpcs://. Default: no TLS. */
  tls?: RelayTlsOptions;
  /**
   * Admits the keys in this file, which `conclave relay keygen` writes. A key whose line is deleted loses its
   * connections within a second. With none of this, `jwt` and `tls.clientCaFile`, everyone is admitted.
   */
  apiKeysFile?: string;
  /** Admits bearers of a JWT, beside any API keys. */
  jwt?: RelayJwtOptions;
  /** Allows listening beyond loopback without TLS or without authentication. Default false. */
  insecure?: boolean;
  /** What each principal may use. */
  limits?: RelayLimits;
  /** Serves `/healthz` and `/metrics` over plain HTTP on this port. 0 takes a free one. Default: not served. */
  metricsPort?: number;
  /** The address for `metricsPort`, which asks for no credential. Default 127.0.0.1. */
  metricsHost?: string;
  /** Default: nothing is logged. */
  logger?: RelayLogger;
  /** Aborts the start. It has no effect on a relay that is running. */
  signal?: AbortSignal;
}

/** What each principal may use of one relay. Past a limit the answer is `overloaded`. `Infinity` lifts it. */
export interface RelayLimits {
  /** Open at once. Default 2,500, or 10,000 on a relay without authentication. */
  connections?: number;
  /** Topics followed at once, over all connections. Default 50,000, or 200,000 without authentication. */
  topics?: number;
  /**
   * A record counts as its length plus 256. Bursts of two seconds' worth pass. Default 512 MiB, or no limit without
   * authentication.
   */
  appendBytesPerSecond?: number;
  /** Bytes in the log, with `dataDir` only. Default a quarter of `maxBytes`, or all of it without authentication. */
  storedBytes?: number;
}

/**
 * Takes the relay's log lines. A pino logger fits. No line holds a credential, a topic or a record. Its methods must not
 * throw.
 */
export interface RelayLogger {
  /** A client connected or disconnected. */
  debug(fields: object, message: string): void;
  /** The relay started, stopped, reloaded a file or found NATS again. */
  info(fields: object, message: string): void;
  /** A client was refused, or NATS is out of reach. */
  warn(fields: object, message: string): void;
  /** The store or a file of keys or certificates has failed. */
  error(fields: object, message: string): void;
}
