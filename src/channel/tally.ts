// A running hash of the accepted records, by which members notice that the relay showed them different logs. No I/O.
import { EMPTY, equal } from "../core/bytes.js";
import { sha256 } from "../core/crypto.js";
import type { Claim } from "../core/generated/channel.js";

/** How far back a claim can be checked. An older one passes, and the sender's next shows any difference. */
const WINDOW = 1024;

export const NO_CLAIM: Claim = { count: 0, hash: EMPTY, last: EMPTY, priorCount: 0, priorHash: EMPTY };

/** `missed`: this member lacks a record or has them in another order. `they_missed`: the other member lacks one. */
export type Verdict = "agree" | "missed" | "they_missed";

export class Tally {
  #recent: Claim[];

  constructor(claim: Claim) {
    this.#recent = [claim];
  }

  get claim(): Claim {
    return this.#recent.at(-1) as Claim;
  }

  add(record: Uint8Array): void {
    const { count, hash, priorCount, priorHash } = this.claim;
    const next = sha256(hash, record).subarray(0, 16);
    this.#recent.push({ count: count + 1, hash: next, last: record, priorCount, priorHash });
    if (this.#recent.length > 2 * WINDOW) this.#recent = this.#recent.slice(WINDOW);
  }

  /** Counts anew from a commit, so that members who disagreed can agree again. */
  recount(commit: Uint8Array): void {
    const { count, hash } = this.claim;
    this.#recent = [{ count: 0, hash: commit, last: commit, priorCount: count, priorHash: hash }];
  }

  compare(theirs: Claim): Verdict {
    if (theirs.count > this.claim.count) return "missed";
    const mine = this.#recent[theirs.count - (this.#recent[0] as Claim).count];
    if (!mine || equal(mine.hash, theirs.hash)) return "agree";
    const atTheirLast = this.#recent.find((claim) => equal(claim.last, theirs.last));
    return atTheirLast && atTheirLast.count > theirs.count ? "they_missed" : "missed";
  }

  /** Whether this member accepted more than another, given both claims as of one and the same commit. */
  exceeds(theirs: Claim): boolean {
    const { count, priorCount } = this.claim;
    return count > theirs.count || priorCount > theirs.priorCount;
  }

  /** Whether this member missed something just before the last recount, which the recount itself could not show. */
  missedBeforeRecount(theirs: Claim): boolean {
    return theirs.priorCount >= this.claim.priorCount && !equal(theirs.priorHash, this.claim.priorHash);
  }
}
