// Makes this process the holder of a home.
import { abortable, deferred } from "../../core/async.js";
import { type AgentCommandOptions, passphraseOf, startAgent } from "../agent-options.js";
import { reportFailure } from "../failure.js";
import { homeOf, readSettings } from "../home.js";
import { stopSignal } from "../lifetime.js";
import type { Link } from "./link.js";
import { type HomeEvent, PROTOCOL_VERSION } from "./protocol.js";
import { serve } from "./server.js";
import { Service } from "./service.js";

/** Opens the home's agent and serves its socket. Rejects with `locked` if another process has the agent open. */
export async function becomeHolder(
  options: AgentCommandOptions,
  place: { socket: string | undefined; tokenRelay: string | undefined; onSlow: (() => void) | undefined },
  onEvent: (event: HomeEvent) => void,
): Promise<Link> {
  const home = homeOf(options);
  const agent = await startAgent(options, { store: "home", relay: place.tokenRelay, onSlow: place.onSlow });
  const service = new Service(agent, home, passphraseOf(options)).on("event", onEvent);
  const { name, id } = agent;
  const hello = { version: PROTOCOL_VERSION, name, id, relay: readSettings(home).relay ?? "", pid: process.pid };
  let server: { close(): Promise<void> } | undefined;
  try {
    await service.start();
    if (place.socket) server = await serve(service, place.socket, hello);
  } catch (error) {
    await agent.close();
    throw error;
  }

  const link: Link = {
    hello,
    agent,
    lost: deferred().promise,
    call: (method, params, signal) => abortable(service.call(method, params, { client: link, signal }), signal),
    async close(): Promise<void> {
      await service.admitWaiting(stopSignal());
      await server?.close();
      // Closing the agent would mark as handled what could not be shelved. Ending without it keeps those messages.
      await service.close().catch((error: unknown) => process.exit(reportFailure(error)));
      await agent.close();
    },
  };
  return link;
}
