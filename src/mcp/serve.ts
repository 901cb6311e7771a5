import { type CallerOptions, type McpService, refuse, serveCallers } from "../adapter/mcp/callers.js";
import { deferred } from "../core/async.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import type { Listener, Member, Session } from "../index.js";
import { ConversationTransport, type McpTransport } from "./transport.js";

/** An `McpServer` or `Server` of either SDK line. */
interface Connectable {
  connect(transport: McpTransport): Promise<void>;
}

export interface ServeMcpOptions<Server = Connectable> extends CallerOptions {
  /**
   * `serveStdio` from "@modelcontextprotocol/server/stdio". With it, a 2.x server speaks revision 2026-07-28 as well
   * as the earlier ones. It withholds `authInfo` from handlers, and may ask for a second server for one caller.
   */
  serveStdio?: (factory: () => Promise<Server>, options: { transport: McpTransport }) => unknown;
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
    const factory = async (): Promise<Server> => create(session.peer);
    const transport = new ConversationTransport(session, ended.resolve);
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
