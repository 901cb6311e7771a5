import type { Channel } from "../channel/types.js";
import type { CallOptions, Member } from "../core/conversation.js";
import type { ConclaveError } from "../core/errors.js";
import type { EventSource } from "../core/events.js";
import type { Identity, Verifier } from "../identity/types.js";
import type { DialOptions, Listener, ListenOptions, Session } from "../session/types.js";
import type { ConnectionStatus, Transport } from "../transport/log.js";
import type { RelayAuth } from "../transport/options.js";

export interface AgentOptions extends CallOptions {
  /** `org/namespace/app`. */
  name: string;
  /**
   * A grpc://, grpcs://, nats:// or tls:// address, or several with commas between. Default `$CONCLAVE_RELAY`, else
   * grpc://127.0.0.1:46380.
   */
  relay?: string | Transport;
  /** The folder for this agent's key and state. Omitted: they live in memory. */
  dataDir?: string;
  /** Encrypts `dataDir`. */
  passphrase?: string;
  /** Credentials for the relay. */
  auth?: RelayAuth;
  /** Proves this agent's name. */
  identity?: Identity;
  /** Checks others' names. Defaults to `identity` where that is a verifier too. */
  trust?: Verifier | Verifier[];
  /** For the first connection only; later ones are retried for ever. Default 10000. */
  connectTimeoutMs?: number;
  /** The age at which this agent replaces its keys in each channel. Default 86400. */
  rotateAfterSeconds?: number;
}

export interface CreateOptions extends CallOptions {
  /** False for an agent that only sends or moderates: it keeps no messages. Default true. */
  receive?: boolean;
}

export interface JoinOptions extends CreateOptions {
  /** Default 60000. The request outlives a timeout: the `channel` event fires if it is granted later. */
  timeoutMs?: number;
}

/** An invitation by name, from `channel.add`. */
export interface Invitation {
  /** The channel's name. */
  readonly channel: string;
  readonly from: Member;
  /** Joins the channel, and rejects as `join` does. */
  accept(options?: JoinOptions): Promise<Channel>;
  /** Tells the inviter, whose `add` rejects with `declined`. */
  decline(options?: CallOptions): Promise<void>;
}

export interface AgentEvents {
  status: [status: ConnectionStatus];
  /** This agent has created or joined a channel. */
  channel: [channel: Channel];
  /** Something was skipped or will be retried. The agent goes on. */
  warning: [warning: ConclaveError];
}

export interface Agent extends EventSource<AgentEvents>, AsyncDisposable {
  readonly name: string;
  /** The fingerprint of this agent's long-lived key. */
  readonly id: string;
  /** Starts a channel with this agent as its moderator. Rejects with `name_taken` if it is in one of that name. */
  create(name: string, options?: CreateOptions): Promise<Channel>;
  /**
   * Resolves once a moderator has admitted this agent. Joining twice gives the same channel. Rejects with
   * `invalid_token`, `token_expired`, `token_used`, `token_revoked`, `name_taken`, `not_permitted`, `untrusted` or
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
   * answered yet. Throws `invalid_argument` without `identity` and `trust`.
   */
  invitations(options?: CallOptions): AsyncIterable<Invitation>;
  /**
   * Takes one-to-one sessions from holders of the listener's tokens, and from trusted names. Rejects with `name_taken`
   * if this agent listens for the service already.
   */
  listen(options?: ListenOptions): Promise<Listener>;
  /**
   * Opens a session with a listener, by its proven name or by its token. Rejects with `not_found`, `untrusted`,
   * `not_permitted`, `invalid_token`, `token_expired`, `token_used`, `token_revoked`, `overloaded`, `unavailable` or
   * `timeout`.
   */
  dial(nameOrToken: string, options?: DialOptions): Promise<Session>;
  /** Disconnects. The agent stays a member of its channels. Pending calls reject with `closed`. */
  close(): Promise<void>;
}
