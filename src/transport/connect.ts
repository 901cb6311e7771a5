import { throwIfAborted } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import { DEFAULT_RELAY, parseAddress } from "./address.js";
import { type Connection, connectorOf, type Transport } from "./log.js";
import type { ConnectOptions } from "./options.js";

/**
 * Connects to a relay, by default `$CONCLAVE_RELAY`, and loads only the client that its scheme needs. `auth.token`
 * defaults to `$CONCLAVE_API_KEY`; an empty string sends none.
 */
export async function connect(relay: string | Transport | undefined, options: ConnectOptions): Promise<Connection> {
  throwIfAborted(options.signal);
  const target = relay ?? (process.env.CONCLAVE_RELAY?.trim() || DEFAULT_RELAY);
  if (typeof target !== "string") {
    const connector = connectorOf(target);
    if (connector) return connector.connect();
    throw new ConclaveError("invalid_argument", `relay must be an address such as ${DEFAULT_RELAY}, or a Transport.`);
  }
  const endpoints = parseAddress(target);
  const { token = process.env.CONCLAVE_API_KEY, ...rest } = options.auth ?? {};
  const given = typeof token === "string" ? token.trim() : token;
  const settled = { ...options, auth: given ? { ...rest, token: given } : rest };
  if (endpoints[0].transport === "nats") return (await import("./nats/connect.js")).connectNats(target.trim(), settled);
  return (await import("./grpc/connection.js")).connectGrpc(endpoints, settled);
}
