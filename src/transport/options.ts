/** Credentials for the relay. They go only to the relay that they were configured for. */
export interface RelayAuth {
  /** An API key, a JWT or a NATS token, or a function that gives a fresh one. Default `$CONCLAVE_API_KEY`. */
  token?: string | (() => string | Promise<string>);
  /** PEM text: the authority to trust, and this client's certificate and key for mutual TLS. */
  tls?: { ca?: string | Uint8Array; cert?: string | Uint8Array; key?: string | Uint8Array };
  /** The path of a NATS creds file. */
  natsCreds?: string;
  /** Allows credentials to travel in clear beyond loopback. Default false. */
  insecure?: boolean;
}

export interface ConnectOptions {
  auth?: RelayAuth | undefined;
  /** Bounds the first connection, which then fails with `unavailable`. */
  timeoutMs: number;
  signal?: AbortSignal | undefined;
}
