import { Message } from "@a2a-js/sdk";
import type { Client } from "@a2a-js/sdk/client";
import type { A2ARequestHandler } from "@a2a-js/sdk/server";
import { a2aClient } from "../adapter/a2a-client.js";
import { type Service, service } from "../adapter/service.js";
import { a2aMessage, parseAs } from "../adapter/shapes.js";
import { type TypedChannel, typedChannel } from "../adapter/typed-channel.js";
import { TUNNEL_URL } from "../adapter/web.js";
import { scoped } from "../core/async.js";
import type { CallOptions } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { serveHttp, tunnelFetch } from "../http/index.js";
import type { Agent, Conversation, Listener } from "../index.js";
import { handleA2a } from "./handler.js";
import { withoutPush } from "./without-push.js";

export type { Service } from "../adapter/service.js";
export type { TypedChannel, TypedMessage, TypedSendOptions } from "../adapter/typed-channel.js";

/** The options of `serveA2a`. */
export interface ServeA2aOptions {
  /** The address in the card, for callers that use `conclave forward`. Default: one that only a tunnel reaches. */
  url?: string;
}

/**
 * Serves an SDK request handler, in A2A 1.0 and 0.3, to the agents that dial `listener`. Each caller sees only its own
 * tasks: `context.user.userName` is its name if that is proven, else its id. `context.state.get("peer")` is its `Member`.
 * Push notifications are refused, because they would leave the encryption. Throws `invalid_argument`.
 *
 * @example serveA2a(await agent.listen(), new DefaultRequestHandler(card, new InMemoryTaskStore(), executor));
 */
export function serveA2a(listener: Listener, handler: A2ARequestHandler, options: ServeA2aOptions = {}): Service {
  if (typeof handler?.sendMessage !== "function") {
    throw new ConclaveError("invalid_argument", "serveA2a needs a request handler, such as a DefaultRequestHandler.");
  }
  const served = withoutPush(handler);
  return serveHttp(listener, (request, peer) => handleA2a(served, options.url ?? `${TUNNEL_URL}/`, request, peer));
}

/** The options of `connectA2a`. */
export interface ConnectA2aOptions extends CallOptions {
  /** Default "default". A token names its own service. */
  service?: string;
  /** Default: 1.0 if the agent's card offers it, else 0.3. */
  version?: "1.0" | "0.3";
  /** For dialling and reading the card. The client's calls have no limit but their signals. Default 30000. */
  timeoutMs?: number;
}

/**
 * Dials an A2A agent by name or token, reads its card, and gives the SDK's own client. Every request goes through the
 * session, whatever address the card names. `close()` ends the session. Rejects as `agent.dial` does, with `not_found`
 * if the target has no card, `unavailable` if that cannot be read, `timeout` or `unsupported_version`.
 */
export async function connectA2a(
  agent: Agent,
  nameOrToken: string,
  options: ConnectA2aOptions = {},
): Promise<Client & AsyncDisposable & { close(): Promise<void> }> {
  const { version, timeoutMs = 30_000 } = options;
  if (!(timeoutMs >= 0)) throw new ConclaveError("invalid_argument", "timeoutMs must be 0 or more.");
  const fetch = tunnelFetch(agent, nameOrToken, { service: options.service, timeoutMs });
  const onTimeout = (): ConclaveError =>
    new ConclaveError(
      "timeout",
      `No agent card came within ${timeoutMs} ms. Check that the target runs and serves A2A.`,
    );
  try {
    const { client } = await scoped({ signals: [options.signal], timeoutMs, onTimeout }, (signal) =>
      a2aClient(fetch, TUNNEL_URL, { version, signal }),
    );
    return Object.assign(
      client,
      service(() => fetch.close()),
    );
  } catch (error) {
    await fetch.close();
    throw error;
  }
}

/**
 * A2A 1.0 messages on a channel, as the SDK's `Message` objects, under the tag `a2a`. A conversation has one such view.
 * Throws `invalid_argument` if given no conversation.
 */
export function a2aChannel(channel: Conversation): TypedChannel<Message> {
  return typedChannel<Message>(channel, {
    protocol: "a2a",
    toJson: (message) =>
      parseAs(a2aMessage, Message.toJSON(message), "A2A message (Message.fromJSON makes one from JSON)"),
    fromJson: (json) => Message.fromJSON(parseAs(a2aMessage, json, "A2A message") as object),
  });
}
