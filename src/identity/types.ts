import type { CallOptions } from "../core/conversation.js";

/** The agent that a proof speaks of. */
export interface Subject {
  /** The `org/namespace/app` that the agent claims. */
  readonly name: string;
  /** The fingerprint of `publicKey`. */
  readonly id: string;
  /** The agent's long-lived P-256 key, as an uncompressed point. */
  readonly publicKey: Uint8Array;
}

/** Evidence that a key holds a name. */
export interface Proof {
  /** At most 12 KiB. Other agents see it, so it must be useless without the subject's private key. */
  readonly bytes: Uint8Array;
  /** The agent asks for a new proof before this time. Default: it never expires. */
  readonly expiresAt?: Date;
}

/** Proves an agent's name. It is the `identity` option of `createAgent`. */
export interface Identity {
  /**
   * A proof that is valid now and binds the subject's name to its key. It is asked for often, so keep one that is costly
   * to make. The agent passes on a `ConclaveError`, and reports any other rejection as `unavailable`.
   */
  prove(subject: Subject, options?: CallOptions): Promise<Proof>;
}

/** Checks others' names. It is the `trust` option of `createAgent`. */
export interface Verifier {
  /**
   * Accepts the proof by resolving with the groups that it vouches for. Rejects with `untrusted`, or with `unavailable`
   * if it cannot tell. The agent takes 10 seconds without an answer as `unavailable`, and any other outcome as a refusal.
   */
  verify(
    proof: Uint8Array,
    subject: Subject,
    options?: CallOptions & {
      /** When periods of validity are judged. Default: now. It serves to find an agent that is away, never to admit it. */
      at?: Date;
    },
  ): Promise<{
    /** They become the member's `groups`. May be empty. */
    groups: string[];
  }>;
}
