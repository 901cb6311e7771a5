import { ConclaveError } from "../core/errors.js";
import { parseName } from "../core/names.js";
import { openStore } from "../store/open.js";
import { connect } from "../transport/connect.js";
import type { Connection } from "../transport/log.js";
import { checkDuration, LiveAgent } from "./agent.js";
import { createOwnKey, loadOwnKey } from "./own-key.js";
import { combineTrust } from "./trust.js";
import type { Agent, AgentOptions } from "./types.js";

/**
 * Opens an agent and connects it to its relay. Rejects with `invalid_argument`, `unavailable` (no relay there),
 * `unauthenticated`, `locked` (another agent holds `dataDir`), `storage`, `unsupported_version` or `aborted`.
 */
export async function createAgent(options: AgentOptions): Promise<Agent> {
  const name = parseName(options?.name, "agent name");
  const { relay, dataDir, passphrase, auth, identity, signal } = options;
  const timeoutMs = checkDuration(options.connectTimeoutMs ?? 10_000, "connectTimeoutMs");
  const rotateAfterMs = 1000 * checkDuration(options.rotateAfterSeconds ?? 86_400, "rotateAfterSeconds");
  if (identity !== undefined && typeof identity?.prove !== "function") {
    throw new ConclaveError("invalid_argument", "identity must be a provider from agent-conclave/identity.");
  }
  const trust = combineTrust(options.trust, identity);

  const store = await openStore({ dataDir, passphrase });
  let connection: Connection | undefined;
  try {
    const stored = loadOwnKey(store, name);
    connection = await connect(relay, { auth, timeoutMs, signal });
    // Only now, so that a first try which finds no relay leaves the folder free for any name.
    const keys = stored ?? createOwnKey(store, name);
    return await LiveAgent.open({ name, keys, store, connection, identity, trust, rotateAfterMs }, signal);
  } catch (error) {
    await connection?.close();
    store.close();
    throw error;
  }
}
