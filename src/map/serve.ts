import type { MessageStream, StreamOptions } from "../adapter/message-stream.js";
import { type Service, service } from "../adapter/service.js";
import { ignore } from "../core/async.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import type { Listener, Member, Session } from "../index.js";
import { mapStream } from "./stream.js";

interface Router {
  readonly session: { id: string; agentIds: string[] };
  readonly closed: Promise<void>;
  start(): Promise<void>;
  notify(method: string, params: unknown): Promise<void>;
}

interface ServerEvent {
  source?: { sessionId?: string };
  data?: { agentId?: unknown };
}

/** What this file uses of the SDK's `MAPServer`. The SDK is the user's to install, so its types cannot be named. */
interface SdkServer {
  accept(stream: MessageStream<unknown>, options: object): Router;
  on(types: string[], handler: (event: ServerEvent) => void): () => void;
  readonly agents: {
    get(id: string): { sessionId: string } | undefined;
    list(filter: { sessionId: string }): Array<{ id: string }>;
    unregisterBySession(sessionId: string): string[];
  };
  readonly scopes: { leaveAll(agentId: string): void };
  readonly sessions: { close(sessionId: string): void };
  readonly subscriptions: { cancelBySession(sessionId: string): void };
  readonly messages: { onDeliver(handler: (agentId: string, message: unknown) => void): void };
  readonly connections: ReadonlyMap<string, Router>;
}

/** A `MAPServer` of `@multi-agent-protocol/sdk/server`. */
export interface MapServer {
  /** Takes one caller's stream. */
  accept(stream: never, options: never): unknown;
}

/** The options of `serveMap`. `onWarning` is also told of refused callers, and of messages that reached nobody. */
export interface ServeMapOptions extends StreamOptions {
  /** The role of each caller. Default "agent". */
  role?: (peer: Member) => "agent" | "client" | "gateway";
  /** Callers past this many are closed at once. Default 1000. */
  maxCallers?: number;
}

/** Fills three gaps of the stock server, and gives the way to stop. */
function wire(server: SdkServer, onWarning: (warning: ConclaveError) => void): () => void {
  const routerOf = (sessionId: string): Router | undefined => {
    for (const router of server.connections.values()) if (router.session.id === sessionId) return router;
    return undefined;
  };
  const undelivered = (agentId: string): void =>
    onWarning(new ConclaveError("not_found", `A MAP message was not delivered: ${quoted(agentId)} is not connected.`));
  // It routes a message, but hands it to nobody.
  server.messages.onDeliver((agentId, message) => {
    const router = routerOf(server.agents.get(agentId)?.sessionId ?? "");
    if (router) router.notify("map/message", { message }).catch(ignore);
    else undelivered(agentId);
  });
  // It queues a message for an unknown agent, and a broadcast, but never empties that queue.
  const unwatchQueue = server.on(["message.queued"], ({ data }) => undelivered(String(data?.agentId)));
  // A connection never learns of its own agents, so its messages would name a sender that no reply can reach.
  const unwatchAgents = server.on(["agent.registered", "agent.unregistered"], ({ source: { sessionId = "" } = {} }) => {
    const session = routerOf(sessionId)?.session;
    if (session) session.agentIds = server.agents.list({ sessionId }).map(({ id }) => id);
  });
  return () => {
    unwatchQueue();
    unwatchAgents();
  };
}

/** The stock server keeps all of a lost connection for good, in case it is resumed. One from a listener never is. */
function forget(server: SdkServer, sessionId: string): void {
  server.subscriptions.cancelBySession(sessionId);
  for (const agentId of server.agents.unregisterBySession(sessionId)) server.scopes.leaveAll(agentId);
  server.sessions.close(sessionId);
}

/**
 * Connects each agent that dials `listener` to a `MAPServer`, and sets the server's `messages.onDeliver` so that
 * `map/send` reaches its addressee. A handler finds the caller's `Member` in `ctx.session.metadata.peer`. A caller's
 * agents and subscriptions end with its session. Closing leaves the server itself running. Throws `invalid_argument`.
 */
export function serveMap(listener: Listener, mapServer: MapServer, options: ServeMapOptions = {}): Service {
  const { role = () => "agent", maxCallers = 1000, onWarning = ignore } = options;
  const server = mapServer as unknown as SdkServer;
  if (typeof listener?.close !== "function" || typeof server?.accept !== "function") {
    throw new ConclaveError("invalid_argument", "Call serveMap(await agent.listen(), new MAPServer()).");
  }
  if (!(maxCallers >= 1)) throw new ConclaveError("invalid_argument", "maxCallers must be at least 1.");
  const unwire = wire(server, onWarning);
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
      const router = server.accept(mapStream(session, options), settings);
      await router.start();
      await router.closed;
      forget(server, router.session.id);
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
