import { ignore } from "../../core/async.js";
import { asConclaveError, ConclaveError } from "../../core/errors.js";
import type { Listener, Session } from "../../index.js";
import { ConversationLink } from "./conversation-link.js";

export interface CallerOptions {
  /** Callers past this many are refused at once. Default 1000. */
  maxCallers?: number;
  /** Told when a caller was refused or could not be given a server. The others are still served. */
  onWarning?: (warning: ConclaveError) => void;
}

export interface McpService extends AsyncDisposable {
  /** Closes the listener, each caller's session, and with that its server. */
  close(): Promise<void>;
}

/** Ends a session, and has the caller's requests fail with `reason`. */
export function refuse(session: Session, reason: string): Promise<void> {
  return new ConversationLink(session, { frame: ignore, warning: ignore, closed: ignore }).close(reason);
}

/** Runs `serve` for each caller. It is to resolve when the session has ended and all that served it is gone. */
export function serveCallers(
  listener: Listener,
  serve: (session: Session) => Promise<void>,
  { maxCallers = 1000, onWarning = ignore }: CallerOptions,
): McpService {
  if (!(maxCallers >= 1)) throw new ConclaveError("invalid_argument", "maxCallers must be at least 1.");
  const callers = new Map<Session, Promise<void>>();
  const failed = (error: unknown): void =>
    onWarning(asConclaveError(error, "unavailable", "An MCP caller could not be served."));

  const accepting = (async (): Promise<void> => {
    for await (const session of listener) {
      if (callers.size < maxCallers) {
        const served = serve(session).catch(failed);
        callers.set(session, served);
        void served.finally(() => callers.delete(session));
      } else {
        const reason = `The MCP server is at its limit of ${maxCallers} callers. Try again later.`;
        void refuse(session, reason);
        onWarning(new ConclaveError("overloaded", reason));
      }
    }
  })().catch(failed);

  const close = async (): Promise<void> => {
    await listener.close();
    await accepting;
    await Promise.all([...callers].flatMap(([session, served]) => [session.close(), served]));
  };
  return { close, [Symbol.asyncDispose]: close };
}
