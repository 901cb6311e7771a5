import type { Channel } from "../channel/types.js";
import type { CallOptions, Member } from "../core/conversation.js";
import type { ConclaveError } from "../core/errors.js";
import type { EventSource } from "../core/events.js";
import type { Identity, Verifier } from "../identity/types.js";
import type { DialOptions, Listener, ListenOptions, Session } from "../session/types.js";
import type { ConnectionStatus, Transport } from "../transport/log.js";
import type { RelayAuth } from "../transport/options.js";

/** The options of `createAgent`. */
export interface AgentOptions extends CallOptions {
  /** `org/namespace/app`: three parts of 1 to 128 bytes. A `dataDir` keeps the name that it was first opened with. */
  name: string;
  /**
   * A grpc://, grpcs://, nats:// or tls:// address, several with commas between, or a `memoryTransport()`. Default
   * `$CONCLAVE_RELAY`, else grpc://127.0.0.1:46380.
   */
  relay?: string | Transport;
  /** The folder for this agent's key and state, which one agent holds at a time. Default: they live in memory. */
  dataDir?: string;
  /** Encrypts `dataDir`. Default: only its permissions protect the folder. */
  passphrase?: string;
  /** Credentials for the relay. Default: `$CONCLAVE_API_KEY` as the token, if that is set. */
  auth?: RelayAuth;
  /** Proves this agent's name, and lets others reach it by that name. Default: the name is only a claim. */
  identity?: Identity;
  /**
   * Checks others' names. Of a list, which may not be empty, one must accept. A moderator with `trust` admits proven
   * names only. Default: `identity` where that is a verifier too, else nobody is `verified`.
   */
  trust?: Verifier | Verifier[];
  /** For the first connection only; later ones are retried for ever. Default 10000. */
  connectTimeoutMs?: number;
  /** The age at which this agent replaces its keys in each channel. Default 86400. */
  rotateAfterSeconds?: number;
}

/** The options of `agent.create`. */
export interface CreateOptions extends CallOptions {
  /** False for an agent that only sends or moderates: it keeps no messages. Default true. */
  receive?: boolean;
}

/** The options of `agent.join` and `invitation.accept`. */
export interface JoinOptions extends CreateOptions {
  /** Default 60000. The request outlives a timeout: the `channel` event fires if it is granted later. */
  timeoutMs?: number;
}

/** An invitation by name, from `channel.add`. */
export interface Invitation {
  /** The channel's name, which is the inviter's word. */
  readonly channel: string;
  /** The inviter. Its proof held when it wrote; `verified` is false if that has expired since. */
  readonly from: Member;
  /**
   * Joins the channel, and rejects as `join` does. After `untrusted`, `name_taken` or `overloaded` it can be tried
   * again.
   */
  accept(options?: JoinOptions): Promise<Channel>;
  /**
   * Tells the inviter, whose `add` rejects with `declined`, and resolves once the relay has stored that. Rejects with
   * `overloaded` if the relay is full, and as this agent's identity does if that gives no proof.
   */
  decline(options?: CallOptions): Promise<void>;
}

/** An agent's events, each with its listener's arguments. A listener that throws causes a `warning`. */
export interface AgentEvents {
  /** The connection to the relay has changed. An agent begins as `connected`. */
  status: [status: ConnectionStatus];
  /** This agent has created or joined a channel. */
  channel: [channel: Channel];
  /** Something was skipped or will be retried. The agent goes on. */
  warning: [warning: ConclaveError];
}

/**
 * A name, a key and one connection to a relay. Beside the errors that each call lists, a bad argument gives
 * `invalid_argument`, a signal `aborted`, a closed agent `closed`, and a failing `dataDir` `storage`. A call that needs
 * a proof of this agent's name fails as its identity does.
 */
export interface Agent extends EventSource<AgentEvents>, AsyncDisposable {
  /** `org/namespace/app`, in NFC. */
  readonly name: string;
  /** The fingerprint of this agent's long-lived key. Without a `dataDir`, each agent has a new one. */
  readonly id: string;
  /** Starts a channel with this agent as its moderator. Rejects with `name_taken` if it is in one of that name. */
  create(name: string, options?: CreateOptions): Promise<Channel>;
  /**
   * Resolves once a moderator has admitted this agent. Joining twice gives the same channel. Rejects with
   * `invalid_token`, `token_expired`, `token_used`, `token_revoked`, `name_taken`, `not_permitted` (the token is for
   * another name), `untrusted`, `overloaded` (the channel is full, or 1,000 requests wait), `unsupported_version` or
   * `timeout`.
   */
  join(token: string, options?: JoinOptions): Promise<Channel>;
  /**
   * The channels that this agent is in, and then those that have `ended` with messages unread. Stored ones are open when
   * `createAgent` resolves.
   */
  channels(): Channel[];
  /** The first match in `channels()`. Throws `invalid_argument` if this agent is in several channels of the name. */
  channel(nameOrId: string): Channel | undefined;
  /**
   * Invitations by name, those that came while this agent was away included. Each loop begins with all that are not
   * answered yet, and ends when the agent closes. Throws `invalid_argument` without `identity` and `trust`.
   */
  invitations(options?: CallOptions): AsyncIterable<Invitation>;
  /**
   * Takes one-to-one sessions from holders of the listener's tokens, and from trusted names. Resolves once dials will be
   * answered, and so waits for the relay. Rejects with `name_taken` if this agent listens for the service already, and
   * with `overloaded` if the relay is full.
   */
  listen(options?: ListenOptions): Promise<Listener>;
  /**
   * Opens a session with a listener, by its proven name or by its token. Rejects with `not_found`, `untrusted`,
   * `not_permitted`, `invalid_token`, `token_expired`, `token_used`, `token_revoked`, `overloaded`, `unavailable`,
   * `unsupported_version` or `timeout`.
   */
  dial(nameOrToken: string, options?: DialOptions): Promise<Session>;
  /**
   * Closes the sessions and listeners, and disconnects. The agent stays a member of its channels. Pending calls reject
   * with `closed`. Closing twice is harmless.
   */
  close(): Promise<void>;
}
