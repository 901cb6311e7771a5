import { Message } from "@a2a-js/sdk";
import type { Client } from "@a2a-js/sdk/client";
import type { A2ARequestHandler } from "@a2a-js/sdk/server";
import { type A2aClientOptions, a2aClient } from "../adapter/a2a-client.js";
import { a2aMessage, parseAs } from "../adapter/shapes.js";
import { type TypedChannel, typedChannel } from "../adapter/typed-channel.js";
import { type Service, service, TUNNEL_URL } from "../adapter/web.js";
import { ConclaveError } from "../core/errors.js";
import { serveHttp, tunnelFetch } from "../http/index.js";
import type { Agent, Conversation, Listener } from "../index.js";
import { handleA2a } from "./handler.js";
import { withoutPush } from "./without-push.js";

export type { TypedChannel, TypedMessage } from "../adapter/typed-channel.js";
export type { Service } from "../adapter/web.js";

export interface ServeA2aOptions {
  /** The address in the card, for callers that use `conclave forward`. Default: one that only a tunnel reaches. */
  url?: string;
  /** Lets callers have a task's content posted to a URL of their choice, outside the encryption. Default false. */
  unsafePushNotifications?: boolean;
}

/**
 * Serves an SDK request handler, in A2A 1.0 and 0.3, to the agents that dial `listener`. Each caller sees only its own
 * tasks: `context.user.userName` is its name if that is proven, else its id. `context.state.get("peer")` is its `Member`.
 *
 * @example serveA2a(await agent.listen(), new DefaultRequestHandler(card, new InMemoryTaskStore(), executor));
 */
export function serveA2a(listener: Listener, handler: A2ARequestHandler, options: ServeA2aOptions = {}): Service {
  if (typeof handler?.sendMessage !== "function") {
    throw new ConclaveError("invalid_argument", "serveA2a needs a request handler, such as a DefaultRequestHandler.");
  }
  const served = options.unsafePushNotifications ? handler : withoutPush(handler);
  return serveHttp(listener, (request, peer) => handleA2a(served, options.url ?? `${TUNNEL_URL}/`, request, peer));
}

export interface ConnectA2aOptions extends A2aClientOptions {
  /** Default "default". A token names its own service. */
  service?: string;
}

/**
 * Dials an A2A agent by name or token, reads its card, and gives the SDK's own client. Every request goes through the
 * session, whatever address the card names. `close()` ends the session. Rejects as `agent.dial` does, with `not_found`
 * if the target has no card, or with `unsupported_version`.
 */
export async function connectA2a(
  agent: Agent,
  nameOrToken: string,
  options: ConnectA2aOptions = {},
): Promise<Client & Service> {
  const fetch = tunnelFetch(agent, nameOrToken, { service: options.service });
  try {
    return Object.assign(
      await a2aClient(fetch, TUNNEL_URL, options),
      service(() => fetch.close()),
    );
  } catch (error) {
    await fetch.close();
    throw error;
  }
}

/** A2A 1.0 messages on a channel, as the SDK's `Message` objects, under the tag `a2a`. */
export function a2aChannel(channel: Conversation): TypedChannel<Message> {
  return typedChannel<Message, Message>(channel, {
    protocol: "a2a",
    toJson: (message) =>
      parseAs(a2aMessage, Message.toJSON(message), "A2A message (Message.fromJSON makes one from JSON)"),
    fromJson: (json) => Message.fromJSON(parseAs(a2aMessage, json, "A2A message") as object),
  });
}
