import { throwIfAborted } from "../core/async.js";
import { formatUrl } from "../transport/address.js";
import { openGate } from "./auth/gate.js";
import { openBackend } from "./backend.js";
import { Stats } from "./context.js";
import { Health } from "./health.js";
import { Listener } from "./listener.js";
import { RationedLogger } from "./logger.js";
import type { RelayOptions } from "./options.js";
import { RelayService } from "./service.js";
import { settingsOf } from "./settings.js";

/** A running relay. */
export interface Relay extends AsyncDisposable {
  /** The address for an agent's `relay` option. A wildcard host shows as loopback. */
  readonly url: string;
  /** Where `/healthz` and `/metrics` are, if `metricsPort` was given. */
  readonly metricsUrl: string | undefined;
  /** Stops accepting, answers the appends under way, sends the clients away and closes the store, within 5 s. May be repeated. */
  close(): Promise<void>;
}

const HOUSEKEEPING_MS = 1000;
const DRAIN_MS = 3000;
const GOODBYE_MS = 1000;

function urlOf(scheme: string, host: string, port: number): string {
  if (host === "0.0.0.0") return formatUrl(scheme, "127.0.0.1", port);
  return formatUrl(scheme, host === "::" ? "::1" : host, port);
}

/**
 * Starts a relay, and resolves once it listens. Rejects with `invalid_argument` (an option or a file), `unavailable`
 * (the port is taken, or NATS does not answer), `locked`, `storage` or `unsupported_version` (the data folder),
 * `unauthenticated`, `not_permitted` or `untrusted` (the login to NATS), or `aborted`.
 */
export async function startRelay(options: RelayOptions = {}): Promise<Relay> {
  const settings = settingsOf(options);
  const { host, metricsHost, metricsPort, logger } = settings;
  throwIfAborted(settings.signal);
  const gate = await openGate(settings, logger);
  const listener = new Listener(gate.tls);
  const rationed = new RationedLogger(logger);
  const backend = await openBackend(settings, rationed);
  const context = { backend, logger: rationed, stats: new Stats() };
  const service = new RelayService(listener.grpc, context, gate, settings.limits);
  const serving = (): boolean => service.serving;
  const health = new Health(listener.grpc, serving);
  const housekeeping = setInterval(() => {
    const tls = gate.reload();
    if (tls) listener.setTls(tls);
    service.review();
    backend.tidy();
    health.update();
    rationed.renew();
  }, HOUSEKEEPING_MS);
  let monitor: { port: number; close(): Promise<void> } | undefined;

  async function stop(): Promise<void> {
    clearInterval(housekeeping);
    void listener.stopAccepting();
    const drained = service.drain(DRAIN_MS);
    health.close();
    await drained;
    await listener.close(GOODBYE_MS);
    await backend.log.close();
    await monitor?.close();
  }

  try {
    if (metricsPort !== undefined) {
      const { startMonitor } = await import("./monitor.js");
      monitor = await startMonitor({ host: metricsHost, port: metricsPort }, context, serving);
    }
    const url = urlOf(gate.tls ? "grpcs" : "grpc", host, await listener.listen(host, settings.port));
    throwIfAborted(settings.signal);
    const metricsUrl = monitor && urlOf("http", metricsHost, monitor.port);
    logger.info({ url, host, metricsUrl, store: backend.kind }, "The relay is listening.");
    let stopped: Promise<void> | undefined;
    const close = (): Promise<void> => {
      stopped ??= stop().then(() => logger.info({}, "The relay has stopped."));
      return stopped;
    };
    return { url, metricsUrl, close, [Symbol.asyncDispose]: close };
  } catch (error) {
    await stop();
    throw error;
  }
}
