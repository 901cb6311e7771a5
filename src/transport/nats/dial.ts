// Opens one connection to one NATS server. Reconnecting is ours to do, since each new connection needs checks first.
import { connect, type Socket } from "node:net";
import {
  AuthorizationError,
  type ConnectionOptions,
  type NatsConnection,
  NatsConnectionImpl,
  setTransportFactory,
} from "@nats-io/transport-node";
import { NodeTransport, nodeResolveHost } from "@nats-io/transport-node/lib/node_transport.js";
import { abortable, onAbort, throwIfAborted } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { printable } from "../../core/text.js";
import { tlsOptionsFor } from "../tls.js";
import type { Server } from "./settings.js";

/** A silent server is given up after three of these. */
const PING_INTERVAL_MS = 7000;

interface DialOptions extends ConnectionOptions {
  /** Takes the socket as soon as it exists. */
  adopt?(socket: Socket): void;
}

/**
 * The library cannot abort a connection that is being made, and waits for ever to flush one that has stalled. Holding
 * the socket solves both. The factory is global, so without `adopt` this behaves as the library's own transport.
 */
class AbortableTransport extends NodeTransport {
  override dial(target: { hostname: string; port: number }): Promise<Socket> {
    const { adopt } = this.options as DialOptions;
    if (!adopt) return super.dial(target);
    return new Promise((resolve, reject) => {
      const socket = connect({ host: target.hostname, port: target.port, noDelay: true }, () => resolve(socket));
      socket.on("error", reject).on("close", () => reject(new Error("the connection was closed")));
      adopt(socket);
    });
  }
}

/** Connects and logs in. The socket is destroyed when `lifetime` fires, whether that is now or much later. */
export async function dial(server: Server, lifetime: AbortSignal): Promise<NatsConnection> {
  const options: DialOptions = {
    ...(await abortable(server.login(), lifetime)),
    servers: server.url,
    name: "conclave",
    reconnect: false,
    resolve: false,
    // Credentials go to the configured servers alone, not to those that one of them advertises.
    ignoreClusterUpdates: true,
    pingInterval: PING_INTERVAL_MS,
    maxPingOut: 2,
    adopt(socket) {
      onAbort(lifetime, () => socket.destroy());
    },
  };
  // The library hands these to tls.connect as they are.
  if (server.secure) options.tls = tlsOptionsFor(server, server.secureContext) as ConnectionOptions["tls"];
  throwIfAborted(lifetime);
  setTransportFactory({ factory: () => new AbortableTransport(), dnsResolveFn: nodeResolveHost });
  try {
    return await NatsConnectionImpl.connect(options);
  } catch (cause) {
    throwIfAborted(lifetime);
    throw explain(server, cause);
  }
}

function explain({ url }: Server, cause: unknown): ConclaveError {
  const { code = "", message = "the connection was closed" } = (cause ?? {}) as NodeJS.ErrnoException;
  const reason = printable((code || message).slice(0, 200));
  if ((cause instanceof AuthorizationError && !/timeout/i.test(message)) || /ALERT_.*(CERTIFICATE|_CA)/.test(code)) {
    const advice = "Check the user and password, token, creds file or client certificate.";
    return new ConclaveError("unauthenticated", `NATS at ${url} refused the credentials. ${advice}`, { cause });
  }
  if (/CERT|UNABLE_TO_VERIFY/.test(code)) {
    const advice = "Use tls://, check the host name, and give the authority that signed it in auth.tls.ca.";
    return new ConclaveError("untrusted", `The certificate of ${url} is not trusted (${reason}). ${advice}`, { cause });
  }
  if (message.includes("does not support 'tls'")) {
    return new ConclaveError("untrusted", `NATS at ${url} offers no TLS. Turn it on there, or use nats://.`, { cause });
  }
  return new ConclaveError("unavailable", reason, { cause });
}
