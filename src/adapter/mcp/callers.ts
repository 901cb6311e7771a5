import { ignore } from "../../core/async.js";
import { asConclaveError, ConclaveError } from "../../core/errors.js";
import type { Listener, Session } from "../../index.js";
import { type Service, service } from "../service.js";
import { ConversationLink } from "./conversation-link.js";

/** Ends a session, and has the caller's requests fail with `reason`. */
function refuse(session: Session, reason: string): Promise<void> {
  return new ConversationLink(session, { frame: ignore, warning: ignore, closed: ignore }).close(reason);
}

/** Runs `serve` for each caller. It is to resolve when the session has ended and all that served it is gone. */
export function serveCallers(
  listener: Listener,
  serve: (session: Session) => Promise<void>,
  { maxCallers, onWarning }: { maxCallers: number; onWarning(warning: ConclaveError): void },
): Service {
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

  return service(async () => {
    await listener.close();
    await accepting;
    await Promise.all([...callers].flatMap(([session, served]) => [session.close(), served]));
  });
}
