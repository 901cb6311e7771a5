import type { Member } from "../index.js";

/** A part of an Agent Communication Protocol message. It has `content` or `content_url`, not both. */
export interface AcpPart {
  name?: string | null;
  /** Default "text/plain". */
  content_type?: string | null;
  content?: string | null;
  /** Default "plain". */
  content_encoding?: "plain" | "base64" | null;
  content_url?: string | null;
  /** A citation or a trajectory. */
  metadata?: Record<string, unknown> | null;
  [extension: string]: unknown;
}

/** An Agent Communication Protocol message. Those of `acp-sdk` fit this type. */
export interface AcpMessage {
  /** "user" (the default), "agent" or "agent/NAME". */
  role?: string;
  parts: AcpPart[];
  created_at?: string | null;
  completed_at?: string | null;
}

/** What an agent's `run` is given besides its input. */
export interface AcpRunContext {
  /** The authenticated caller. */
  readonly peer: Member;
  /** Chosen by the caller, so key any state by the peer too. */
  readonly sessionId: string;
  /** Fires when the run is cancelled or the server closes. */
  readonly signal: AbortSignal;
  /** Sends a `generic` event, such as progress. */
  report(event: Record<string, unknown>): void;
  /** Leaves the run `awaiting` until the caller resumes it. Rejects with `aborted` if the run ends first. */
  ask(question: string | AcpMessage): Promise<AcpMessage>;
}

/** An agent that `serveAcp` offers. */
export interface AcpAgent {
  /** Letters, digits, "_" and "-". */
  name: string;
  description?: string;
  /** Default: any. */
  inputContentTypes?: string[];
  /** Default: any. */
  outputContentTypes?: string[];
  /** Yields the parts of the answer. If it throws, the run fails, and the caller sees the error's message. */
  run(input: AcpMessage[], context: AcpRunContext): AsyncIterable<string | AcpPart>;
}
