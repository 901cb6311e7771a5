import type { CallOptions, Conversation, Member } from "../core/conversation.js";

/** An encrypted conversation with one peer. Its state lives in memory. */
export interface Session extends Conversation, AsyncDisposable {
  readonly peer: Member;
  /** Ends the session for both sides, after what was already sent. */
  close(): Promise<void>;
}

export interface ListenOptions extends CallOptions {
  /** Default "default". */
  service?: string;
  /** Narrows who may dial: name patterns (`acme/team/*`) and groups (`group:ops`), or a function. */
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
  revoke(token: string, options?: CallOptions): Promise<void>;
  /** Stops taking dials and ends the iteration. Sessions already yielded stay open. */
  close(): Promise<void>;
}
