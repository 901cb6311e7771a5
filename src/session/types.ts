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
   * after 3 reject with `closed`. Closing twice is harmless.
   */
  close(): Promise<void>;
}

/** The options of `agent.listen`. */
export interface ListenOptions extends CallOptions {
  /** Tells an agent's listeners apart. Over 256 bytes gives `too_large`. Default "default". */
  service?: string;
  /**
   * Narrows who may dial, holders of tokens included. A list of name patterns (`acme/team/*`) and groups (`group:ops`)
   * lets in verified peers only, and needs `trust`. A function lets in those for whom it gives `true`; if it throws,
   * the dial gets `unavailable`. Default: every holder of a token, and every name that `trust` accepts.
   */
  allow?: string[] | ((peer: Member) => boolean | Promise<boolean>);
}

/** The options of `agent.dial`. */
export interface DialOptions extends CallOptions {
  /** The listener's `service`. Default "default", or the token's own; another than that gives `invalid_argument`. */
  service?: string;
  /** How long to keep trying, as for a service that is restarting. Default 30000. */
  timeoutMs?: number;
}

/** Yields a session for each agent that dials a service. Leaving a loop leaves it open, and a later loop goes on. */
export interface Listener extends AsyncIterable<Session>, AsyncDisposable {
  /**
   * Makes a token that lets its holder dial. With a `dataDir` it survives a restart. Rejects with `invalid_argument`,
   * `overloaded` (10,000 unexpired tokens), `storage` or `closed`.
   */
  invite(
    options?: CallOptions & {
      /** How many sessions it opens. Default `Infinity`. */
      maxUses?: number;
      /** How long it lasts. Default 2592000, which is 30 days. */
      ttlSeconds?: number;
    },
  ): Promise<string>;
  /**
   * Refuses later dials with the token. Open sessions go on. Rejects with `invalid_token` if it is damaged or another
   * service's, and with `storage` or `closed`.
   */
  revoke(token: string, options?: CallOptions): Promise<void>;
  /** Stops taking dials, ends the iteration, and closes the sessions that it has not yielded. The others stay open. */
  close(): Promise<void>;
}
