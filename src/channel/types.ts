import type { CallOptions, Conversation, ConversationEvents, Member, Role } from "../core/conversation.js";

export interface InviteOptions extends CallOptions {
  /** How many agents may join with the token. Default 1. */
  maxUses?: number;
  /** Default 3600. */
  ttlSeconds?: number;
  /** Default "member". */
  role?: Role;
  /** Admits only an agent of this name. */
  name?: string;
  /** The name or id of a member who lost its key. Its seat ends when the token is used. */
  replace?: string;
}

export interface ChannelEvents extends ConversationEvents {
  joined: [member: Member];
  left: [member: Member];
  role: [member: Member];
  /** The member could not follow the log, and has fresh keys. */
  healed: [member: Member];
}

/**
 * An encrypted group. A call that changes it resolves once the change is in the log and in effect, and rejects with
 * `closed` once this agent's seat has ended. Calls marked "moderators" give others `not_permitted`.
 */
export interface Channel extends Conversation<ChannelEvents> {
  readonly name: string;
  readonly id: string;
  /** Rises with each change of members, roles, tokens or keys. */
  readonly epoch: number;
  /** Equal fingerprints prove equal keys, members, roles and tokens. */
  readonly fingerprint: string;
  /** The members, this agent included, in the order that they joined. */
  members(): Member[];
  /** Moderators. Makes a token that lets its holder join. Keep it secret. */
  invite(options?: InviteOptions): Promise<string>;
  /** Moderators. Ends a token. Rejects with `invalid_token` if it is not this channel's. */
  revoke(token: string, options?: CallOptions): Promise<void>;
  /**
   * Moderators. Invites agents by their proven names, and resolves once they are in. The invitations outlive a
   * `timeout` (default 60000 ms). Rejects with `not_found`, `untrusted` or `declined`.
   */
  add(names: string | string[], options?: CallOptions & { timeoutMs?: number }): Promise<void>;
  /** Moderators. Ends the seat of every member with this name or id, and revokes its token. Rejects with `not_found`. */
  remove(nameOrId: string, options?: CallOptions): Promise<void>;
  /** Moderators. The last moderator cannot step down. A moderator's tokens end with its role. */
  setRole(nameOrId: string, role: Role, options?: CallOptions): Promise<void>;
  /** Gives this member fresh keys. That also happens by age. */
  rotate(options?: CallOptions): Promise<void>;
  /** Resolves once this agent has read everything that was stored before the call. */
  sync(options?: CallOptions): Promise<void>;
  /** Resolves once the notice of leaving is stored. The last moderator must first appoint another, or delete. */
  leave(options?: CallOptions): Promise<void>;
  /** Moderators. Ends the channel for everyone. */
  delete(options?: CallOptions): Promise<void>;
}
