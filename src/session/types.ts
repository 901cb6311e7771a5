import type { CallOptions, Conversation, Member } from "../core/conversation.js";

/**
 * An encrypted conversation with one peer. Its state lives in memory. `send` stays pending while the peer has about
 * 4 MiB unread. `closed` gives `closed`, `peer_closed` or `peer_lost`, and what came before it can still be read.
 */
export interface Session extends Conversation, AsyncDisposable {
  /** The other side, and the `from` of every message. */
  readonly peer: Member;
  /**
   * Ends the session for both sides, after what was already sent. It takes at most 5 seconds: sends that are not stored
   * after 3 reject with `closed`.
   */
  close(): Promise<void>;
}

export interface ListenOptions extends CallOptions {
  /** Default "default". */
  service?: string;
  /**
   * Narrows who may dial, holders of tokens included. A list of name patterns (`acme/team/*`) and groups (`group:ops`)
   * lets in verified peers only, and needs `trust`. A function lets in those for whom it gives `true`.
   */
  allow?: string[] | ((peer: Member) => boolean | Promise<boolean>);
}

export interface DialOptions extends CallOptions {
  /** Default "default". A token names its own service. */
  service?: string;
  /** Default 30000. */
  timeoutMs?: number;
}

/** Yields a session for each agent that dials a service. */
export interface Listener extends AsyncIterable<Session>, AsyncDisposable {
  /** Makes a token that lets its holder dial. By default it has no use limit and lasts 30 days. */
  invite(options?: CallOptions & { maxUses?: number; ttlSeconds?: number }): Promise<string>;
  /** Refuses later dials with the token. Open sessions go on. Rejects with `invalid_token` if it is another service's. */
  revoke(token: string, options?: CallOptions): Promise<void>;
  /** Stops taking dials and ends the iteration. Sessions already yielded stay open. */
  close(): Promise<void>;
}
