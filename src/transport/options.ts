/** Credentials for the relay. They go only to the relay that they were configured for. */
export interface RelayAuth {
  /** An API key, a JWT or a NATS token, or a function that gives a fresh one. Default `$CONCLAVE_API_KEY`. */
  token?: string | (() => string | Promise<string>);
  /** PEM text, not paths. The relay's address must be grpcs:// or tls://. */
  tls?: {
    /** The authorities to trust. Default: those that Node trusts. */
    ca?: string | Uint8Array;
    /** This client's certificate for mutual TLS, followed by its intermediates. */
    cert?: string | Uint8Array;
    /** The private key of `cert`, not encrypted. */
    key?: string | Uint8Array;
  };
  /** The path of a NATS creds file, which is read for each connection. It has no effect on a gRPC relay. */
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
