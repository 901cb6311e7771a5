// Lets an adapter that could not pass on what it read keep that from being lost, without a public method.
import type { Conversation } from "./conversation.js";

export const KEEP_UNHANDLED = Symbol("keepUnhandled");

/** The messages of the last read do not count as handled at a clean close, only at the next read. */
export function keepUnhandled(conversation: Conversation & { [KEEP_UNHANDLED]?(): void }): void {
  conversation[KEEP_UNHANDLED]?.();
}
