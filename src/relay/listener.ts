import type { Http2SecureServer, Http2Server } from "node:http2";
import { type AddressInfo, createServer, type Server as NetServer, type Socket } from "node:net";
import type { SecureContextOptions } from "node:tls";
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { ignore } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { HTTP2_SETTINGS, HTTP2_WINDOW_BYTES, MAX_FRAME_BYTES } from "../transport/grpc/protocol.js";
import { type StreamHandler, screened } from "./screen.js";

const SERVER_OPTIONS = {
  "grpc.enable_channelz": 0,
  "grpc.max_receive_message_length": MAX_FRAME_BYTES,
  "grpc.max_concurrent_streams": 16,
  // These free what a vanished client holds. They are generous, since a ping queues behind data on a slow link.
  "grpc.keepalive_time_ms": 30_000,
  "grpc.keepalive_timeout_ms": 60_000,
  "grpc.max_connection_idle_ms": 30_000,
};
/** Authenticated or not. Further ones are dropped. */
const MAX_SOCKETS = 50_000;
const HANDSHAKE_TIMEOUT_MS = 10_000;
/** A restart brings every client back at once. The system may cap this lower. */
const ACCEPT_BACKLOG = 4096;

class TlsCredentials extends ServerCredentials {
  constructor(context: SecureContextOptions) {
    // A client's certificate is judged when it calls, so that the refusal can say what is wrong.
    const requestCert = context.ca !== undefined;
    super({ requestCert, rejectUnauthorized: false, handshakeTimeout: HANDSHAKE_TIMEOUT_MS }, context);
  }

  _equals(other: ServerCredentials): boolean {
    return other === this;
  }
}

/**
 * The HTTP/2 server inside a gRPC server, and its handler of requests. They are private, but grpc-js offers no other way
 * to set the flow-control windows or to see a request before it does. Its version is pinned for this.
 */
function internalsOf(grpc: Server): [Http2Server, StreamHandler] {
  const { http2Servers } = grpc as unknown as { http2Servers?: Map<Http2Server, unknown> };
  const [http2] = http2Servers?.keys() ?? [];
  const [serve, another] = http2?.listeners("stream") ?? [];
  if (http2 && serve && !another) return [http2, serve as StreamHandler];
  const message =
    "The relay cannot run on this version of @grpc/grpc-js. Install the one that agent-conclave asks for.";
  throw new ConclaveError("unsupported_version", message);
}

/** Resolves with the port. */
export function listen(server: NetServer, host: string, port: number): Promise<number> {
  return new Promise((resolve, reject) => {
    // The handler stays: a later failure to accept, such as a lack of descriptors, must not end the process.
    server.on("error", (cause: NodeJS.ErrnoException) => {
      const advice = cause.code === "EADDRINUSE" ? "Stop what uses it, or choose another port" : "Check host and port";
      const message = `The relay cannot listen on ${quoted(host)}, port ${port} (${cause.code}). ${advice}.`;
      reject(new ConclaveError("unavailable", message, { cause }));
    });
    server.listen({ host, port, backlog: ACCEPT_BACKLOG }, () => resolve((server.address() as AddressInfo).port));
  });
}

/** A gRPC server on sockets that we accept ourselves, so that they can be counted, tuned and destroyed. */
export class Listener {
  readonly grpc = new Server(SERVER_OPTIONS);
  readonly #http2: Http2Server | Http2SecureServer;
  readonly #tcp: NetServer;
  readonly #sockets = new Set<Socket>();
  #closed: Promise<void> | undefined;

  constructor(tls: SecureContextOptions | undefined, maxSockets = MAX_SOCKETS) {
    const injector = this.grpc.createConnectionInjector(
      tls ? new TlsCredentials(tls) : ServerCredentials.createInsecure(),
    );
    const [http2, serve] = internalsOf(this.grpc);
    this.#http2 = http2.off("stream", serve).on("stream", screened(serve));
    this.#http2.updateSettings(HTTP2_SETTINGS);
    this.#http2.on("session", (session) => session.setLocalWindowSize(HTTP2_WINDOW_BYTES));
    this.#tcp = createServer({ noDelay: true }, (socket) => {
      this.#sockets.add(socket);
      socket.on("error", ignore).once("close", () => this.#sockets.delete(socket));
      injector.injectConnection(socket);
    });
    this.#tcp.maxConnections = maxSockets;
  }

  listen(host: string, port: number): Promise<number> {
    return listen(this.#tcp, host, port);
  }

  /** For new connections. Open ones go on as they are. */
  setTls(context: SecureContextOptions): void {
    (this.#http2 as Http2SecureServer).setSecureContext(context);
  }

  /** Resolves once the last open socket has closed. */
  stopAccepting(): Promise<void> {
    this.#closed ??= new Promise((resolve) => this.#tcp.close(() => resolve()));
    return this.#closed;
  }

  /** Lets what has been written reach the clients, for at most `graceMs`. */
  async close(graceMs: number): Promise<void> {
    const timer = setTimeout(() => {
      for (const socket of this.#sockets) socket.destroy();
    }, graceMs);
    this.grpc.tryShutdown(ignore);
    await this.stopAccepting();
    clearTimeout(timer);
    this.grpc.forceShutdown();
  }
}
