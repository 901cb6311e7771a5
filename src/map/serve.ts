import type { MessageStream, StreamOptions } from "../adapter/message-stream.js";
import { type Service, service } from "../adapter/web.js";
import { ignore } from "../core/async.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import type { Listener, Member, Session } from "../index.js";
import { mapStream } from "./stream.js";

type MapRole = "agent" | "client" | "gateway";

interface Router {
  readonly session: { id: string };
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
  readonly agents: { get(id: string): { sessionId: string } | undefined };
  readonly messages: { onDeliver(handler: (agentId: string, message: unknown) => void): void };
  readonly connections: ReadonlyMap<string, Router>;
}

export interface ServeMapOptions extends StreamOptions {
  /** The role of each caller. Default "agent". */
  role?: (peer: Member) => MapRole;
  /** Callers past this many are closed at once. Default 1000. */
  maxCallers?: number;
}

/** The stock server routes a message but hands it to nobody. */
function wireDelivery(server: MapServer<never>): void {
  const known = new WeakMap<object, Router>();
  server.messages.onDeliver((agentId, message) => {
    const agent = server.agents.get(agentId);
    if (!agent) return;
    const owns = (router: Router | undefined): boolean => router?.session.id === agent.sessionId;
    const router = owns(known.get(agent)) ? known.get(agent) : [...server.connections.values()].find(owns);
    if (!router) return;
    known.set(agent, router);
    router.notify("map/message", { message }).catch(ignore);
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
  wireDelivery(server as MapServer<never>);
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
  });
}
