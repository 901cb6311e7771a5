import type { MessageStream, StreamOptions } from "../adapter/message-stream.js";
import { type Service, service } from "../adapter/web.js";
import { ignore } from "../core/async.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import type { Listener, Member, Session } from "../index.js";
import { mapStream } from "./stream.js";

type MapRole = "agent" | "client" | "gateway";

interface Router {
  readonly session: { id: string; agentIds: string[] };
  readonly closed: Promise<void>;
  start(): Promise<void>;
  notify(method: string, params: unknown): Promise<void>;
}

/** What `serveMap` uses of the SDK's `MAPServer`. */
export interface MapServer<Item = unknown> {
  accept(
    stream: MessageStream<Item>,
    options: { role: MapRole; name: string; transportType: string; metadata: Record<string, unknown> },
  ): Router;
  on(types: string[], handler: (event: { source?: { sessionId?: string } }) => void): () => void;
  readonly agents: {
    get(id: string): { sessionId: string } | undefined;
    list(filter: { sessionId: string }): Array<{ id: string }>;
  };
  readonly messages: { onDeliver(handler: (agentId: string, message: unknown) => void): void };
  readonly connections: ReadonlyMap<string, Router>;
}

export interface ServeMapOptions extends StreamOptions {
  /** The role of each caller. Default "agent". */
  role?: (peer: Member) => MapRole;
  /** Callers past this many are closed at once. Default 1000. */
  maxCallers?: number;
}

/** Fills two gaps of the stock server, and gives the way to stop. */
function wire(server: MapServer<never>, onWarning: (warning: ConclaveError) => void): () => void {
  const routerOf = (sessionId: string): Router | undefined => {
    for (const router of server.connections.values()) if (router.session.id === sessionId) return router;
    return undefined;
  };
  // It routes a message, but hands it to nobody.
  server.messages.onDeliver((agentId, message) => {
    const router = routerOf(server.agents.get(agentId)?.sessionId ?? "");
    if (router) router.notify("map/message", { message }).catch(ignore);
    else onWarning(new ConclaveError("not_found", `A MAP message was dropped: ${quoted(agentId)} is not connected.`));
  });
  // A connection never learns of its own agents, so its messages would name a sender that no reply can reach.
  return server.on(["agent.registered", "agent.unregistered"], ({ source: { sessionId = "" } = {} }) => {
    const session = routerOf(sessionId)?.session;
    if (session) session.agentIds = server.agents.list({ sessionId }).map(({ id }) => id);
  });
}

/**
 * Connects each agent that dials `listener` to a `MAPServer`, and sets the server's `messages.onDeliver` so that
 * `map/send` reaches its addressee. A handler finds the caller's `Member` in `ctx.session.metadata.peer`. Closing leaves
 * the server itself running.
 */
export function serveMap<Item>(listener: Listener, server: MapServer<Item>, options: ServeMapOptions = {}): Service {
  const { role = () => "agent", maxCallers = 1000, onWarning = ignore } = options;
  if (typeof listener?.close !== "function" || typeof server?.accept !== "function" || !(maxCallers >= 1)) {
    throw new ConclaveError("invalid_argument", "Call serveMap(await agent.listen(), new MAPServer()).");
  }
  const unwire = wire(server as MapServer<never>, onWarning);
  const sessions = new Set<Session>();
  const failed = (error: unknown): void =>
    onWarning(asConclaveError(error, "unavailable", "A MAP caller could not be served."));

  async function serve(session: Session): Promise<void> {
    sessions.add(session);
    try {
      if (sessions.size > maxCallers) {
        throw new ConclaveError("overloaded", `A MAP caller was turned away at the limit of ${maxCallers}.`);
      }
      const { peer } = session;
      const settings = { role: role(peer), name: peer.name, transportType: "conclave", metadata: { peer } };
      const router = server.accept(mapStream<Item>(session, options), settings);
      await router.start();
      await router.closed;
    } finally {
      sessions.delete(session);
      await session.close();
    }
  }

  const accepting = (async (): Promise<void> => {
    for await (const session of listener) serve(session).catch(failed);
  })().catch(failed);

  return service(async () => {
    await listener.close();
    await accepting;
    await Promise.all([...sessions].map((session) => session.close()));
    unwire();
  });
}
