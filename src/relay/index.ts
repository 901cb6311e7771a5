import { ignore } from "../core/async.js";
import { DEFAULT_RELAY_PORT } from "../core/limits.js";
import { formatUrl } from "../transport/address.js";
import { connect } from "../transport/connect.js";
import { MemoryLog } from "../transport/memory.js";
import { type Backend, Stats } from "./context.js";
import { Listener } from "./listener.js";
import { RelayService } from "./service.js";

export interface RelayOptions {
  host?: string;
  port?: number;
  nats?: string;
  retentionSeconds?: number;
  maxBytes?: number;
}

export interface Relay extends AsyncDisposable {
  readonly url: string;
  close(): Promise<void>;
}

/** Starts a relay. */
export async function startRelay(options: RelayOptions = {}): Promise<Relay> {
  const { host = "127.0.0.1", port = DEFAULT_RELAY_PORT, nats } = options;
  const log = nats ? await connect(nats, { timeoutMs: 10_000 }) : new MemoryLog(options);
  const backend: Backend = {
    kind: nats ? "nats" : "memory",
    log,
    append: (_principal, topic, records, signal) => log.append(topic, records, signal),
    reachable: () => true,
    healthy: () => true,
    storedBytes: () => undefined,
    tidy: ignore,
  };
  const listener = new Listener(undefined, 20_000);
  const service = new RelayService(
    listener.grpc,
    { backend, stats: new Stats(), logger: { debug: ignore, info: ignore, warn: ignore, error: ignore } },
    async () => ({ principal: "anonymous", check: ignore }),
    { connections: 10_000, topics: 200_000, appendBytesPerSecond: Infinity, storedBytes: Infinity },
  );
  const url = formatUrl("grpc", host, await listener.listen(host, port));
  const close = async (): Promise<void> => {
    await service.drain(3000);
    await listener.close(1000);
    await log.close();
  };
  return { url, close, [Symbol.asyncDispose]: close };
}
