// The socket or port of the channel manager.
import { once } from "node:events";
import { lstatSync, rmSync } from "node:fs";
import { type AddressInfo, connect, createServer, isIPv6, type Server as NetServer } from "node:net";
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { ignore } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { atExit } from "../lifetime.js";
import { addManagerService, type Moderating } from "./manager-service.js";

export interface ManagerSettings {
  readonly place: { path: string } | { host: string; port: number };
  readonly apiKey: string | undefined;
  readonly tls: { cert: string; key: string } | undefined;
}

const MAX_CONNECTIONS = 256;

/** Removes a socket that a killed process left behind, and nothing else. */
async function clearDeadSocket(path: string): Promise<void> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return;
  const probe = connect(path);
  const failure = await once(probe, "connect").then(ignore, (error: NodeJS.ErrnoException) => error.code);
  probe.destroy();
  if (failure === "ECONNREFUSED") rmSync(path);
}

async function listen(server: NetServer, place: ManagerSettings["place"]): Promise<string> {
  if ("path" in place) await clearDeadSocket(place.path);
  // The socket's mode is all that guards it, so it must be right from the first moment.
  const umask = process.umask(0o177);
  try {
    server.listen(place);
  } finally {
    process.umask(umask);
  }
  await once(server, "listening");
  if ("path" in place) return `unix://${place.path}`;
  return `${isIPv6(place.host) ? `[${place.host}]` : place.host}:${(server.address() as AddressInfo).port}`;
}

/** Serves until the command ends. Gives the address as a gRPC client takes it. */
export async function serveManager(agent: Moderating, { place, apiKey, tls }: ManagerSettings): Promise<string> {
  const grpc = new Server({
    "grpc.enable_channelz": 0,
    "grpc.max_receive_message_length": 64 * 1024,
    "grpc.max_connection_idle_ms": 60_000,
  });
  addManagerService(grpc, agent, apiKey);
  const pair = tls && { cert_chain: Buffer.from(tls.cert), private_key: Buffer.from(tls.key) };
  const injector = grpc.createConnectionInjector(
    pair ? ServerCredentials.createSsl(null, [pair]) : ServerCredentials.createInsecure(),
  );
  const server = createServer({ noDelay: true }, (socket) => injector.injectConnection(socket.on("error", ignore)));
  server.maxConnections = MAX_CONNECTIONS;
  atExit(() => {
    server.close();
    grpc.forceShutdown();
  });
  return listen(server.on("error", ignore), place).catch((cause: NodeJS.ErrnoException) => {
    const where = quoted("path" in place ? place.path : `${place.host}:${place.port}`, 300);
    const message = `The manager cannot listen on ${where} (${cause.code}). Free it, or give --manager another address.`;
    throw new ConclaveError("unavailable", message, { cause });
  });
}
