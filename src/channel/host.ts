import { Condition } from "../core/async.js";
import type { CallOptions, Member } from "../core/conversation.js";
import type { ConclaveError } from "../core/errors.js";
import type { KeyPair } from "../core/keys.js";
import type { Proof, Verifier } from "../identity/types.js";
import type { Store } from "../store/store.js";
import type { Log } from "../transport/log.js";

/** Bytes held in memory, against a limit that an agent's channels share. */
export class Budget {
  used = 0;
  readonly freed = new Condition();

  constructor(readonly limit: number) {}

  release(bytes: number): void {
    this.used -= bytes;
    this.freed.notify();
  }
}

/** What a channel needs from the agent that holds it. */
export interface Host {
  readonly name: string;
  readonly id: string;
  readonly keys: KeyPair;
  readonly log: Log;
  /** The relay's address, for tokens. */
  readonly address: string;
  readonly store: Store;
  readonly trust: Verifier | undefined;
  readonly rotateAfterMs: number;
  /** Lowers the limit on a Welcome, for groups that are known to be small. */
  readonly maxWelcomeBytes?: number;
  readonly unconfirmed: Budget;
  readonly unread: Budget;
  /** A fresh proof of the agent's name, if it has an identity. */
  prove(signal: AbortSignal): Promise<Proof | undefined>;
  /** Whether a moderator lets in a joiner whose token is good. */
  admits(joiner: Member): boolean | Promise<boolean>;
  /** Who is behind a seat, where that was settled outside the channel, as in a session. */
  knownAs?(id: string): Member | undefined;
  warn(warning: ConclaveError): void;
  /** Invites agents by name: `Channel.add`. */
  add(channelId: string, names: string | string[], options: CallOptions & { timeoutMs?: number }): Promise<void>;
}
