import type { CallOptions } from "../core/conversation.js";

/** The agent that a proof speaks of. */
export interface Subject {
  readonly name: string;
  /** The fingerprint of `publicKey`. */
  readonly id: string;
  /** The agent's long-lived P-256 key, as an uncompressed point. */
  readonly publicKey: Uint8Array;
}

export interface Proof {
  /** At most 12 KiB. Other agents see it, so it must be useless without the subject's private key. */
  readonly bytes: Uint8Array;
  readonly expiresAt?: Date;
}

/** Proves an agent's name. */
export interface Identity {
  /** A proof that is valid now and binds the subject's name to its key. */
  prove(subject: Subject, options?: CallOptions): Promise<Proof>;
}

/** Checks others' names. */
export interface Verifier {
  /**
   * Resolves with the groups that the proof vouches for. Rejects with `untrusted`, or `unavailable` if it cannot tell.
   * With `at`, periods of validity are judged as of then. That serves to find an agent that is away, never to admit it.
   */
  verify(proof: Uint8Array, subject: Subject, options?: CallOptions & { at?: Date }): Promise<{ groups: string[] }>;
}
