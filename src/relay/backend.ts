import { ignore } from "../core/async.js";
import { connect } from "../transport/connect.js";
import type { Log } from "../transport/log.js";
import { MemoryLog } from "../transport/memory.js";
import type { Backend } from "./context.js";
import type { RationedLogger } from "./logger.js";
import type { Settings } from "./settings.js";

const NATS_TIMEOUT_MS = 10_000;

function plain(kind: Backend["kind"], log: Log): Backend {
  return {
    kind,
    log,
    append: (_principal, topic, records, signal) => log.append(topic, records, signal),
    reachable: () => true,
    healthy: () => true,
    storedBytes: () => undefined,
    tidy: ignore,
  };
}

/** Opens the store that the settings name, and loads only its driver. */
export async function openBackend(settings: Settings, rationed: RationedLogger): Promise<Backend> {
  const { dataDir, nats, natsAuth, retentionSeconds, maxBytes, limits, logger, signal } = settings;
  if (nats) {
    // $CONCLAVE_API_KEY is a key to a relay, and must not go to NATS by default.
    const auth = { ...natsAuth, token: natsAuth?.token ?? "" };
    const log = await connect(nats, { auth, timeoutMs: NATS_TIMEOUT_MS, signal });
    log.on("status", (status) => logger[status === "reconnecting" ? "warn" : "info"]({ status }, `NATS is ${status}.`));
    const connected = (): boolean => log.status === "connected";
    return { ...plain("nats", log), reachable: connected, healthy: connected };
  }
  if (dataDir) {
    const { SqliteLog } = await import("./sqlite/log.js");
    const log = new SqliteLog(dataDir, {
      retentionSeconds,
      maxBytes,
      maxBytesPerOwner: limits.storedBytes,
      onFailure: ({ code, message }) => rationed.error({ code }, message),
    });
    return {
      ...plain("sqlite", log),
      append: (principal, topic, records, cancel) => log.append(topic, records, cancel, principal),
      healthy: () => log.writable,
      storedBytes: () => log.storedBytes,
      tidy: () => log.expire(),
    };
  }
  const log = new MemoryLog({ retentionSeconds, maxBytes, immutable: true });
  return { ...plain("memory", log), storedBytes: () => log.storedBytes, tidy: () => log.expire() };
}
