import type { EventSource } from "./events.js";

/** Taken by every call that waits. Aborting gives `aborted`. */
export interface CallOptions {
  signal?: AbortSignal;
}

export type Role = "moderator" | "member";

export interface Member {
  /** `org/namespace/app`. Only a claim unless `verified`. */
  readonly name: string;
  /** The fingerprint of the agent's long-lived key. */
  readonly id: string;
  readonly role: Role;
  /** Whether this agent's `trust` accepted the member's proof of its name. */
  readonly verified: boolean;
  /** The groups that the proof vouches for. Empty unless `verified`. */
  readonly groups: string[];
}

export interface Envelope {
  /** "raw", "a2a", "acp", "mcp", "map", "slim" or any other tag, carried unchanged. */
  protocol: string;
  contentType?: string;
  /** At most 16 KiB in all. */
  headers?: Record<string, string>;
  /** At most 64 MiB. Leave a byte array unchanged until `send` settles. */
  payload: string | Uint8Array;
}

export interface Message {
  /** Unique among its sender's messages. */
  readonly id: string;
  /** Taken from the signature, never from the content. */
  readonly from: Member;
  /** By the sender's clock. */
  readonly sentAt: Date;
  readonly protocol: string;
  readonly contentType: string | undefined;
  readonly headers: Record<string, string>;
  readonly payload: Uint8Array;
  /** The payload as UTF-8. */
  text(): string;
  /** The payload as JSON. Throws `invalid_argument` if it is none. */
  json(): unknown;
}

export interface SendOptions extends CallOptions {
  /** A repeat of one of this sender's last 100,000 ids is sent once, across restarts too. */
  id?: string;
}

export interface ReceiveOptions extends CallOptions {
  /** Default 5000. */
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
  readonly message: string;
}

/**
 * `removed`, `left` and `deleted` end a seat in a channel. `closed`: this side closed the session or its agent.
 * `peer_closed` and `peer_lost`: the other side of a session closed it, or stopped answering.
 */
export type CloseReason = "removed" | "left" | "deleted" | "closed" | "peer_closed" | "peer_lost";

export interface ConversationEvents {
  gap: [gap: Gap];
  closed: [reason: CloseReason];
}

/** All that an adapter or a bridge needs. Channels and sessions are conversations. */
export interface Conversation<Events extends Record<keyof Events, unknown[]> = ConversationEvents>
  extends EventSource<Events> {
  /**
   * Resolves once the message is stored in the log; until the relay is reached it stays pending. A bare string or byte
   * array travels as protocol `raw`. Rejects with `invalid_argument`, `too_large`, `overloaded` or `closed`.
   */
  send(content: string | Uint8Array | Envelope, options?: SendOptions): Promise<{ id: string }>;
  /**
   * Others' messages, in the order that every member sees. There is one reader at a time, and a later loop goes on where
   * this one ended. A message counts as handled at the next read or a clean close. Ends after `closed`.
   */
  messages(options?: CallOptions): AsyncIterable<Message>;
  /** What is waiting, else the next message, else `[]` at the timeout. */
  receive(options?: ReceiveOptions): Promise<Message[]>;
}
