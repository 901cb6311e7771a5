import { serveCallers } from "../adapter/mcp/callers.js";
import type { Service } from "../adapter/service.js";
import { deferred, ignore } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import type { Listener, Member, Session } from "../index.js";
import { ConversationTransport, type McpTransport } from "./transport.js";

const NOT_SET_UP = "The MCP server could not be set up for this caller.";

/** Options of `serveMcp`. `Server` is what its `create` gives. */
export interface ServeMcpOptions<Server = unknown> {
  /** Callers past this many are refused at once. Default 1000. */
  maxCallers?: number;
  /** Told when a caller was refused (`overloaded`) or could not be given a server. The others are still served. */
  onWarning?: (warning: ConclaveError) => void;
  /**
   * `serveStdio` from "@modelcontextprotocol/server/stdio". With it, a 2.x server speaks revision 2026-07-28 as well
   * as the earlier ones. It withholds `authInfo` from handlers, and may ask for a second server for one caller.
   */
  serveStdio?: (factory: () => Promise<Server>, options: { transport: McpTransport }) => unknown;
}

/**
 * Gives each agent that dials `listener` a server of its own, which is closed when its session ends. `create` gives a
 * new `McpServer` or `Server` of either SDK line. If it throws, that caller is refused, without being shown the error.
 * Throws `invalid_argument`.
 *
 * @example serveMcp(await agent.listen(), (peer) => weatherServer(peer));
 */
export function serveMcp<Server extends { connect(transport: McpTransport): Promise<void> }>(
  listener: Listener,
  create: (peer: Member) => Server | Promise<Server>,
  options: ServeMcpOptions<Server> = {},
): Service {
  if (typeof listener?.[Symbol.asyncIterator] !== "function" || typeof create !== "function") {
    throw new ConclaveError("invalid_argument", "Call serveMcp(await agent.listen(), (peer) => server).");
  }
  const { maxCallers = 1000, onWarning = ignore, serveStdio } = options;

  const serve = async (session: Session): Promise<void> => {
    const ended = deferred();
    const transport = new ConversationTransport(session, ended.resolve);
    // `serveStdio` would keep the session after a failure, and call the factory again for each message.
    const factory = async (): Promise<Server> => {
      try {
        return await create(session.peer);
      } catch (error) {
        ended.reject(error);
        await transport.refuse(NOT_SET_UP);
        throw error;
      }
    };
    try {
      if (serveStdio) serveStdio(factory, { transport });
      else await (await factory()).connect(transport);
      await ended.promise;
    } catch (error) {
      await transport.refuse(NOT_SET_UP);
      throw error;
    }
    await transport.close();
  };
  return serveCallers(listener, serve, { maxCallers, onWarning });
}
