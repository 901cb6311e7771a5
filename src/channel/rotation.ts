// Replaces this member's keys when they are old, and its proof before it expires.
import { backoffMs } from "../core/async.js";
import type { Committer } from "./committer.js";
import type { Context } from "./context.js";
import { expiryOf } from "./keyring.js";
import { spreadMs } from "./spread.js";

/** Each commit costs every member, so proofs are renewed no more often than this for each member. */
const RENEWAL_MS_PER_MEMBER = 250;

export class Rotation {
  /** Members that joined together drift apart, for each rotates at its own share of the age. */
  #share = 0.75 + Math.random() / 4;
  #notBefore: number;
  #tries = 0;
  #running = false;

  constructor(
    private readonly context: Context,
    private readonly committer: Committer,
  ) {
    // Members that come back together, all overdue, do not commit at once either.
    this.#notBefore = Date.now() + 10 * spreadMs(context.state.roster.seats.size);
  }

  step(): void {
    const { context } = this;
    const { keyedAtMs, proofExpiresAtMs } = context.state.progress;
    const byAge = keyedAtMs + context.host.rotateAfterMs * this.#share;
    const pause = Math.max(
      (proofExpiresAtMs - keyedAtMs) * this.#share * 0.9,
      RENEWAL_MS_PER_MEMBER * context.state.roster.seats.size,
    );
    const byProof = proofExpiresAtMs > 0 ? keyedAtMs + pause : byAge;
    if (this.#running || !context.due(Math.max(this.#notBefore, Math.min(byAge, byProof)))) return;
    this.#running = true;
    void this.#run(byAge <= Date.now()).then((done) => {
      this.#tries = done ? 0 : this.#tries + 1;
      this.#notBefore = done ? 0 : Date.now() + backoffMs(this.#tries, 250, 600_000);
      this.#share = 0.75 + Math.random() / 4;
      this.#running = false;
      context.kick();
    });
  }

  async #run(old: boolean): Promise<boolean> {
    const { host, state, signal } = this.context;
    try {
      // Old keys are replaced even if no fresh proof is to be had.
      const proof = await host.prove(signal).catch((error) => {
        if (!signal.aborted) this.context.warn("The proof of this agent's name was not renewed", error);
        return undefined;
      });
      if (!old && expiryOf(proof) <= state.progress.proofExpiresAtMs) return false;
      await this.committer.submit((draft) => draft.renew(proof), signal);
      return true;
    } catch (error) {
      if (!signal.aborted) this.context.warn("Keys were not rotated, which will be tried again", error);
      return false;
    }
  }
}
