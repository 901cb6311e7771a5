import type { CallOptions, Conversation, ConversationEvents, Member } from "../core/conversation.js";
import type { ConclaveError } from "../core/errors.js";
import type { EventSource } from "../core/events.js";

/** Agents sign their own tokens, and check those of others. */
export interface SlimJwt {
  /** HS256, HS384, HS512, RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384 or EdDSA. No other is accepted. */
  algorithm: string;
  /** For an HS algorithm the secret, of 32 bytes or more; otherwise this agent's private key as PEM. */
  key: string;
  /** The PEM public keys whose tokens are accepted besides those of `key`. Not for HS algorithms. */
  trust?: string[];
  /** Written into this agent's tokens, and required in others'. */
  issuer?: string;
  /** Written into this agent's tokens, and required in others'. */
  audience?: string;
  /** Default 3600. Official clients cannot add to, or join, a group in which a member's first token has expired. */
  ttlSeconds?: number;
}

/** How agents prove their names. A shared secret has 32 bytes or more, and its holder can claim any name. */
export type SlimIdentity = { sharedSecret: string } | { jwt: SlimJwt };

/** The options of `createSlimAgent`. */
export interface SlimAgentOptions extends CallOptions {
  /** `org/namespace/app`. */
  name: string;
  /** `http://HOST:PORT`, `https://HOST:PORT` or `unix:///PATH`. */
  node: string;
  /** Proves this agent's name, and checks those of others. All members need the same kind. */
  identity: SlimIdentity;
  /** For an `https://` node: the authority to trust, as PEM. Default: Node's own roots. */
  tls?: { ca: string | Uint8Array };
  /** The `protocol` of received messages that name none, as those of official clients. Default "slim". */
  protocol?: string;
  /** The wait between retransmissions in groups and sessions that this agent starts: 10 to 60000. Default 1000. */
  retryIntervalMs?: number;
  /** The retransmissions after which a silent member counts as offline: 1 to 10000. Default 10. */
  maxRetries?: number;
  /** For the first connection only; later ones are retried for ever. Default 10000. */
  connectTimeoutMs?: number;
  /** Accepts groups and sessions without MLS, whose messages any node can read and forge. Default false. */
  insecureAllowPlaintext?: boolean;
}

/** The options of calls that wait for another agent. */
export interface SlimWaitOptions extends CallOptions {
  /** Default 30000. */
  timeoutMs?: number;
}

/** The events of a `SlimGroup`. */
export interface SlimGroupEvents extends ConversationEvents {
  /** The moderator has added a member. */
  joined: [member: Member];
  /** A member has left, or was removed. */
  left: [member: Member];
  /** The member had missed a change of keys, and has rejoined. */
  healed: [member: Member];
}

/**
 * A SLIM group. `send` resolves once the members that are online have acknowledged, and rejects with `unavailable`
 * if none did, or with `too_large` past 4,000,000 bytes. An envelope's `protocol`, `contentType` and `headers` are not
 * encrypted. Calls marked "moderator" give others `not_permitted`, and every change gives `closed` after the end.
 */
export interface SlimGroup extends Conversation<SlimGroupEvents> {
  /** `org/namespace/group`, as its moderator chose it. Other moderators may use the same. */
  readonly name: string;
  /** The same for every member, and for no other group. */
  readonly id: string;
  /** Rises with each change of members. */
  readonly epoch: number;
  /** The members, this agent included. */
  members(): Member[];
  /**
   * Moderator. Invites agents that are online, and resolves once they are in. Rejects with `timeout`, `declined`,
   * `untrusted`, `overloaded` at 1,000 members, or `name_taken` if another instance of the name is a member and online.
   */
  add(names: string | string[], options?: SlimWaitOptions): Promise<void>;
  /** Moderator. Resolves once the members that are online have new keys. Rejects with `not_found`. */
  remove(nameOrId: string, options?: CallOptions): Promise<void>;
  /** Participants. Leaves, after what was already sent. The moderator gets `not_permitted`, and must delete. */
  leave(options?: CallOptions): Promise<void>;
  /** Moderator. Ends the group for everyone, after what was already sent. */
  delete(options?: CallOptions): Promise<void>;
}

/** A point-to-point session. It sends as a `SlimGroup` does. */
export interface SlimSession extends Conversation, AsyncDisposable {
  /** The other side, and the `from` of every message. */
  readonly peer: Member;
  /** Ends the session for both sides, after what was already sent. Waits at most ten seconds for the peer. */
  close(): Promise<void>;
}

/** It can be answered while its moderator waits, which an official one does for 11 seconds by default. */
export interface SlimInvitation {
  /** The group's name. */
  readonly channel: string;
  /** The group's moderator. Check `verified` before trusting its name. */
  readonly from: Member;
  /** Joins the group. Rejects with `timeout` if the moderator no longer waits, and with `declined` after `decline`. */
  accept(options?: SlimWaitOptions): Promise<SlimGroup>;
  /** Tells the moderator no. Rejects with `invalid_argument` after `accept`. */
  decline(options?: CallOptions): Promise<void>;
}

/** The options of `SlimAgent.listen`. */
export interface SlimListenOptions extends CallOptions {
  /** Narrows who may dial: patterns (`acme/team/*`) that a verified name must fit, or a function. Default: anyone. */
  allow?: string[] | ((peer: Member) => boolean | Promise<boolean>);
}

/** Yields a session for each agent that dials. */
export interface SlimListener extends AsyncIterable<SlimSession>, AsyncDisposable {
  /** Stops taking dials and ends the iteration. Sessions already yielded stay open. */
  close(): Promise<void>;
}

/** The events of a `SlimAgent`. */
export interface SlimAgentEvents {
  /** The link to the node has changed. */
  status: [status: "connected" | "reconnecting" | "closed"];
  /** This agent has created or joined a group. */
  channel: [group: SlimGroup];
  /** Something was refused or skipped. The agent goes on. */
  warning: [warning: ConclaveError];
}

/** A client of a SLIM node. Its key and its groups live in memory. */
export interface SlimAgent extends EventSource<SlimAgentEvents>, AsyncDisposable {
  /** `org/namespace/app`. */
  readonly name: string;
  /** The fingerprint of this agent's key. */
  readonly id: string;
  /** Starts a group with this agent as its moderator. Rejects with `name_taken` if it is in one of that name. */
  create(name: string, options?: CallOptions): Promise<SlimGroup>;
  /** The groups that this agent is in. */
  channels(): SlimGroup[];
  /** One of `channels()`. Throws `invalid_argument` if several groups share the name. */
  channel(nameOrId: string): SlimGroup | undefined;
  /** Invitations to groups, until the agent closes. A second reader at once gets `invalid_argument`. */
  invitations(options?: CallOptions): AsyncIterable<SlimInvitation>;
  /** Takes point-to-point sessions. Rejects with `name_taken` while another listener is open. */
  listen(options?: SlimListenOptions): Promise<SlimListener>;
  /** Opens a session with an instance of the name. Rejects with `timeout`, `declined` or `untrusted`. */
  dial(name: string, options?: SlimWaitOptions): Promise<SlimSession>;
  /** Leaves or deletes every group and closes every session, waiting at most two seconds for that, and disconnects. */
  close(): Promise<void>;
}
