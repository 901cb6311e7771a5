import type { Member } from "../index.js";

/** A part of an Agent Communication Protocol message. It has `content` or `content_url`, not both. */
export interface AcpPart {
  /** A part with a name is an artifact, such as a file. */
  name?: string | null;
  /** Default "text/plain". */
  content_type?: string | null;
  /** The content itself, in `content_encoding`. */
  content?: string | null;
  /** Default "plain". */
  content_encoding?: "plain" | "base64" | null;
  /** Where the content can be fetched. Conclave never fetches it. */
  content_url?: string | null;
  /** A citation or a trajectory. */
  metadata?: Record<string, unknown> | null;
  /** Other fields are carried unchanged. */
  [extension: string]: unknown;
}

/** An Agent Communication Protocol message. Those of `acp-sdk` fit this type. */
export interface AcpMessage {
  /** "user" (the default), "agent" or "agent/NAME". */
  role?: string;
  /** The content, in order. */
  parts: AcpPart[];
  /** When the message was begun, as an ISO time in UTC. */
  created_at?: string | null;
  /** When it was finished, as an ISO time in UTC. */
  completed_at?: string | null;
}

/** What an agent's `run` is given besides its input. */
export interface AcpRunContext {
  /** The authenticated caller. */
  readonly peer: Member;
  /** Chosen by the caller, so key any state by the peer too. */
  readonly sessionId: string;
  /** Fires when the run ends: it is cancelled, the server closes, or `run` is done. */
  readonly signal: AbortSignal;
  /** Sends a `generic` event, such as progress. */
  report(event: Record<string, unknown>): void;
  /**
   * Leaves the run `awaiting` until the caller resumes it. Rejects with `aborted` if the run ends first, and with
   * `invalid_argument` if the question is malformed or another is open.
   */
  ask(question: string | AcpMessage): Promise<AcpMessage>;
}

/** An agent that `serveAcp` offers. */
export interface AcpAgent {
  /** Letters, digits, "_" and "-". */
  name: string;
  /** Shown in the agent's manifest. Default none. */
  description?: string;
  /** Yields the parts of the answer. If it throws, the run fails, and the caller sees the error's message. */
  run(input: AcpMessage[], context: AcpRunContext): AsyncIterable<string | AcpPart>;
}
