import { ConclaveError } from "../../core/errors.js";
import type { Member } from "../../index.js";
import type { Frame } from "./frame.js";

/** One end of a two-way stream of JSON-RPC messages: a conversation, a child process, an HTTP server. */
export interface Link {
  /** Frames leave in call order. Resolves once this one is off our hands; rejects if it was not sent. */
  send(frame: Frame): Promise<void>;
  /** Never rejects. `reason` is for the other end, where there is a way to tell it. */
  close(reason?: string): Promise<void>;
}

/** A link calls none of these while it is being constructed. */
export interface LinkEvents {
  /** Returning a promise, which must not reject, holds back the next frame. */
  frame(frame: Frame, from?: Member): Promise<void> | void;
  /** Something was skipped. The link goes on. */
  warning(warning: ConclaveError): void;
  /** At most once, and no frame follows. The reason may be shown to the remote caller, so it holds no local detail. */
  closed(reason: string): void;
}

export type OpenLink = (events: LinkEvents) => Link;

export const MAX_OPEN_REQUESTS = 10_000;

export function tooManyRequests(): ConclaveError {
  return new ConclaveError("overloaded", `${MAX_OPEN_REQUESTS} MCP requests are open. Wait for some to finish.`);
}

export function reasonOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
