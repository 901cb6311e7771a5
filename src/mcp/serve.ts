import { deferred, ignore } from "../core/async.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import type { Listener, Member, Session } from "../index.js";
import { ConversationLink } from "./conversation-link.js";
import { type McpTransport, mcpTransport } from "./transport.js";

/** An `McpServer` or `Server` of either SDK line. */
interface Connectable {
  connect(transport: McpTransport): Promise<void>;
}

export interface ServeMcpOptions<Server = Connectable> {
  /**
   * `serveStdio` from "@modelcontextprotocol/server/stdio". With it, a 2.x server speaks revision 2026-07-28 as well
   * as the earlier ones. It withholds `authInfo` from handlers, and may ask for a second server for one caller.
   */
  serveStdio?: (factory: () => Promise<Server>, options: { transport: McpTransport }) => unknown;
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
  { maxCallers = 1000, onWarning = ignore }: Omit<ServeMcpOptions, "serveStdio">,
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

/**
 * Gives each agent that dials `listener` a server of its own, which is closed when its session ends. If `create`
 * throws, that caller is refused, without being shown the error.
 *
 * @example serveMcp(await agent.listen(), (peer) => weatherServer(peer));
 */
export function serveMcp<Server extends Connectable>(
  listener: Listener,
  create: (peer: Member) => Server | Promise<Server>,
  options: ServeMcpOptions<Server> = {},
): McpService {
  if (typeof listener?.[Symbol.asyncIterator] !== "function" || typeof create !== "function") {
    throw new ConclaveError("invalid_argument", "Call serveMcp(await agent.listen(), (peer) => server).");
  }
  const serve = async (session: Session): Promise<void> => {
    const ended = deferred();
    session.on("closed", () => ended.resolve());
    const factory = async (): Promise<Server> => create(session.peer);
    const transport = mcpTransport(session);
    try {
      if (options.serveStdio) options.serveStdio(() => factory().catch(reject), { transport });
      else await (await factory()).connect(transport);
    } catch (error) {
      await refuse(session, "The MCP server could not be set up for this caller.");
      throw error;
    }
    await ended.promise;
    await transport.close();
  };
  /** `serveStdio` answers the caller itself when its factory fails. */
  const reject = (error: unknown): never => {
    options.onWarning?.(asConclaveError(error, "unavailable", "An MCP caller could not be served."));
    throw error;
  };
  return serveCallers(listener, serve, options);
}
