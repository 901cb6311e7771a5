import { abortable, scoped, throwIfAborted } from "../core/async.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import type { Identity, Proof, Subject } from "./types.js";

const MAX_AGENTS = 1024;
const ISSUE_TIMEOUT_MS = 10_000;
const RETRY_MS = 5000;

interface Held {
  proof?: Required<Proof>;
  renewAt: number;
  issuing?: Promise<Proof>;
}

/**
 * An identity that keeps each agent's proof until half its life has passed, or until one of its `sources` changes.
 * When renewing fails, as it does while a certificate has been replaced but its key has not, the old proof serves on
 * for as long as it is valid. No timer runs between calls.
 */
export function renewing(
  issue: (agent: Subject, signal: AbortSignal) => Promise<Required<Proof>>,
  sources: Array<() => unknown> = [],
): Identity {
  const agents = new Map<string, Held>();
  let issuedFrom: unknown[] = [];

  function noticeRotation(): void {
    try {
      const current = sources.map((read) => read());
      if (current.every((value, index) => value === issuedFrom[index])) return;
      issuedFrom = current;
    } catch {
      // Renewing meets the same fault, and reports it if no valid proof is left.
    }
    for (const held of agents.values()) held.renewAt = 0;
  }

  async function renew(held: Held, agent: Subject): Promise<Proof> {
    const onTimeout = (): ConclaveError =>
      new ConclaveError("unavailable", "The identity provider gave no proof within 10 seconds. Check that it runs.");
    try {
      const proof = await scoped({ signals: [], timeoutMs: ISSUE_TIMEOUT_MS, onTimeout }, (stop) => issue(agent, stop));
      held.proof = proof;
      held.renewAt = (Date.now() + proof.expiresAt.getTime()) / 2;
      return proof;
    } catch (error) {
      if (!held.proof || held.proof.expiresAt.getTime() <= Date.now()) {
        throw asConclaveError(error, "unavailable", "The identity provider failed to give a proof. See the cause.");
      }
      held.renewAt = Math.min(Date.now() + RETRY_MS, held.proof.expiresAt.getTime());
      return held.proof;
    } finally {
      held.issuing = undefined;
    }
  }

  return {
    async prove(agent, { signal } = {}): Promise<Proof> {
      throwIfAborted(signal);
      noticeRotation();
      const key = `${agent.id} ${agent.name}`;
      const held = agents.get(key) ?? { renewAt: 0 };
      agents.delete(key);
      agents.set(key, held);
      if (agents.size > MAX_AGENTS) agents.delete(agents.keys().next().value as string);
      if (held.proof && Date.now() < held.renewAt) return held.proof;
      held.issuing ??= renew(held, agent);
      return abortable(held.issuing, signal);
    },
  };
}
