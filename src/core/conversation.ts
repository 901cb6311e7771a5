import type { EventSource } from "./events.js";

/** Taken by every call that waits. */
export interface CallOptions {
  /** Makes the call reject with `aborted`. That ends the wait: what has already left for the relay may take effect. */
  signal?: AbortSignal;
}

/** A moderator may invite, add and remove members, set roles and delete the channel. A member may not. */
export type Role = "moderator" | "member";

/** An agent in a channel or at the other end of a session, as it was when this object was made. */
export interface Member {
  /** `org/namespace/app`. Only a claim unless `verified`. */
  readonly name: string;
  /** The fingerprint of the agent's long-lived key: 64 hexadecimal digits. */
  readonly id: string;
  /** Its role in the channel. */
  readonly role: Role;
  /** Whether this agent's `trust` accepted the member's proof of its name. */
  readonly verified: boolean;
  /** The groups that the proof vouches for. Empty unless `verified`. */
  readonly groups: string[];
}

/** A payload with its labels. All of it is encrypted. */
export interface Envelope {
  /** "raw", "a2a", "acp", "mcp", "map", "slim" or any other tag of 1 to 256 bytes, carried unchanged. */
  protocol: string;
  /** The payload's media type, in 1 to 256 bytes. Default: none. */
  contentType?: string;
  /** Names and values of at most 16 KiB in all, carried unchanged. Default: none. */
  headers?: Record<string, string>;
  /** At most 64 MiB, and may be empty. A string travels as UTF-8. Leave a byte array unchanged until `send` settles. */
  payload: string | Uint8Array;
}

/** A message from another agent. */
export interface Message {
  /** The id that its sender's `send` gave. Another sender may use the same one. */
  readonly id: string;
  /** Taken from the signature, never from the content. */
  readonly from: Member;
  /** By the sender's clock, so it is only a claim. */
  readonly sentAt: Date;
  /** The envelope's tag, or "raw" for a bare string or byte array. */
  readonly protocol: string;
  /** The envelope's media type, if it had one. */
  readonly contentType: string | undefined;
  /** The envelope's headers. Empty if it had none. */
  readonly headers: Record<string, string>;
  /** The bytes that were sent. */
  readonly payload: Uint8Array;
  /** The payload as UTF-8, with U+FFFD for bytes that are not. */
  text(): string;
  /** The payload as JSON. Throws `invalid_argument` if it is none. */
  json(): unknown;
}

/** The options of `send`. */
export interface SendOptions extends CallOptions {
  /**
   * 1 to 256 bytes. A repeat of one of this sender's last 100,000 ids is sent once; in a channel with a `dataDir`, across
   * restarts too. Default: a fresh id.
   */
  id?: string;
}

/** The options of `receive`. */
export interface ReceiveOptions extends CallOptions {
  /** How long to wait when no message is waiting. Default 5000. */
  timeoutMs?: number;
  /** The most messages to return. Default 1000. */
  max?: number;
}

/** Messages may have been missed. */
export interface Gap {
  /**
   * `expired`: records left the relay before this agent read them. `rewound`: the relay lost records.
   * `restored`: this agent's store is older than its own records. `diverged`: members were shown different records.
   * `partial`: only the end of a large message could be read.
   */
  readonly reason: "expired" | "rewound" | "restored" | "diverged" | "partial";
  /** The same in a sentence, for people. Its wording may change. */
  readonly message: string;
}

/**
 * `removed`, `left` and `deleted` end a seat in a channel. `closed`: this side closed the session or its agent.
 * `peer_closed` and `peer_lost`: the other side of a session closed it, or stopped answering.
 */
export type CloseReason = "removed" | "left" | "deleted" | "closed" | "peer_closed" | "peer_lost";

/** The events of every conversation, each with its listener's arguments. */
export interface ConversationEvents {
  /** Messages may have been missed. */
  gap: [gap: Gap];
  /** The conversation has ended, and nothing more will arrive. */
  closed: [reason: CloseReason];
}

/** All that an adapter or a bridge needs. Channels and sessions are conversations. */
export interface Conversation<Events extends Record<keyof Events, unknown[]> = ConversationEvents>
  extends EventSource<Events> {
  /**
   * Resolves with the message's id once it is stored in the log; until the relay is reached it stays pending. A bare
   * string or byte array travels as protocol `raw`. Rejects with `invalid_argument`, `too_large`, `overloaded`,
   * `storage`, `closed` or `aborted`, or with the relay's refusal, such as `not_permitted`.
   */
  send(
    content: string | Uint8Array | Envelope,
    options?: SendOptions,
  ): Promise<{
    /** The id from the options, or the one that was made for the message. */
    id: string;
  }>;
  /**
   * Others' messages, in the order that every member sees. There is one reader at a time, and a later loop goes on where
   * this one ended. A message counts as handled at the next read or a clean close. Ends after `closed`. Throws
   * `invalid_argument` while another read waits, `storage` or `aborted`.
   */
  messages(options?: CallOptions): AsyncIterable<Message>;
  /**
   * What is waiting, else the next message, else `[]` at the timeout. Rejects with `invalid_argument` for a bad option
   * or while another read waits, `closed` once the agent is closed, `storage` or `aborted`.
   */
  receive(options?: ReceiveOptions): Promise<Message[]>;
}
