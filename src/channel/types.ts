import type { CallOptions, Conversation, ConversationEvents, Member, Role } from "../core/conversation.js";

/** How an agent's seat in a channel ended. */
export type Ending = "removed" | "left" | "deleted";

/** The limits of a token. A value out of range gives `invalid_argument`. */
export interface InviteOptions extends CallOptions {
  /** How many agents may join with the token: at most 100,000, which is also what `Infinity` gives. Default 1. */
  maxUses?: number;
  /** How long the token lasts, by the clock of the moderator who admits. Default 3600. */
  ttlSeconds?: number;
  /** The role that its holders get. Default "member". */
  role?: Role;
  /** Admits only an agent of this name, and ends if a member of this name is removed. Default: any name. */
  name?: string;
  /** The name or id of a member who lost its key. Its seat ends when the token is used. Default: nobody. */
  replace?: string;
}

/** What a channel tells its listeners. One that throws is reported as a `warning` of the agent. */
export interface ChannelEvents extends ConversationEvents {
  /** Another agent was admitted. */
  joined: [member: Member];
  /** Another member left, or was removed or replaced. */
  left: [member: Member];
  /** The member has the role that it now shows. */
  role: [member: Member];
  /** The member could not follow the log, and has fresh keys. */
  healed: [member: Member];
}

/**
 * An encrypted group. A call that changes it resolves once the change is in the log and in effect, and waits while the
 * relay is out of reach. Any call can reject with `aborted`, with `overloaded` or `storage` if the relay or the disk is
 * full, and with `closed` once the agent is closed or its seat has ended. Calls marked "moderators" give others
 * `not_permitted`.
 */
export interface Channel extends Conversation<ChannelEvents> {
  /** `org/namespace/app`, as its founder gave it. Other channels may have the same. */
  readonly name: string;
  /** 32 hexadecimal digits that no other channel has. */
  readonly id: string;
  /** Rises with each change of members, roles, tokens or keys. */
  readonly epoch: number;
  /** Equal fingerprints prove equal keys, members, roles and tokens. */
  readonly fingerprint: string;
  /** Why this agent's seat has ended, or `undefined` while it has one. What was unread then can still be read. */
  readonly ended: Ending | undefined;
  /** The members, this agent included, in the order that they joined. */
  members(): Member[];
  /**
   * Moderators. Makes a token that lets its holder join. Keep it secret. Rejects with `invalid_argument`, with
   * `not_found` if `replace` is no member, and with `overloaded` at 10,000 unexpired tokens.
   */
  invite(options?: InviteOptions): Promise<string>;
  /** Moderators. Ends a token. Rejects with `invalid_token` if it is not this channel's. */
  revoke(token: string, options?: CallOptions): Promise<void>;
  /**
   * Moderators. Invites agents by their proven names, and resolves once they are in. Rejects with `invalid_argument`,
   * `not_found`, `untrusted`, `name_taken`, `overloaded`, `declined`, `unsupported_version` or `timeout`, and with
   * `token_revoked` or `token_expired` if an invitation ends.
   */
  add(
    names: string | string[],
    options?: CallOptions & {
      /** How long to wait. The invitations outlive it. Default 60000. */
      timeoutMs?: number;
    },
  ): Promise<void>;
  /**
   * Moderators. Ends the seat of every other member with this name or id. That revokes the token that it came in with,
   * those that it made, and those for its name. Rejects with `not_found`, or `invalid_argument` for this agent itself.
   */
  remove(nameOrId: string, options?: CallOptions): Promise<void>;
  /**
   * Moderators. Sets the role of every member with this name or id. A moderator's tokens end with its role. Rejects with
   * `invalid_argument`, `not_found`, or `not_permitted` if no moderator would remain.
   */
  setRole(nameOrId: string, role: Role, options?: CallOptions): Promise<void>;
  /** Gives this member fresh keys. That also happens by age. */
  rotate(options?: CallOptions): Promise<void>;
  /** Resolves once this agent has read everything that was stored before the call, or its seat has ended. */
  sync(options?: CallOptions): Promise<void>;
  /**
   * Resolves once the notice of leaving is stored, or if the seat has ended already. The last moderator gets
   * `not_permitted` unless it is alone: it must first appoint another, or delete.
   */
  leave(options?: CallOptions): Promise<void>;
  /** Moderators. Ends the channel for everyone. */
  delete(options?: CallOptions): Promise<void>;
}
