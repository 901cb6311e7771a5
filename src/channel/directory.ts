// Members as users see them. Whether a name is verified is this agent's own opinion, and never affects the fold.
import { scoped } from "../core/async.js";
import { equal } from "../core/bytes.js";
import type { Member } from "../core/conversation.js";
import { hasCode } from "../core/errors.js";
import { type Holder, holderOf } from "./credential.js";
import type { Host } from "./host.js";
import type { Roster, Seat } from "./roster.js";
import type { ChannelState } from "./state.js";

const VERIFY_TIMEOUT_MS = 10_000;

/** The groups that a holder's proof vouches for, or `undefined` if it proves nothing. Throws if that cannot be told. */
export async function provenGroups(
  host: Host,
  holder: Pick<Holder, "name" | "id" | "key" | "proof">,
  signal: AbortSignal,
  at?: Date,
): Promise<string[] | undefined> {
  const { trust } = host;
  if (!trust || holder.proof.length === 0) return undefined;
  const subject = { name: holder.name, id: holder.id, publicKey: holder.key };
  try {
    const limits = { signals: [signal], timeoutMs: VERIFY_TIMEOUT_MS };
    return (await scoped(limits, (inner) => trust.verify(holder.proof, subject, { signal: inner, at }))).groups;
  } catch (error) {
    if (signal.aborted || hasCode(error, "unavailable", "timeout")) throw error;
    return undefined;
  }
}

export class Directory {
  /** By member id. A name that was verified stays so for this run, though its proof may expire. */
  readonly #checked = new Map<string, { proof: Uint8Array; groups: string[] | undefined }>();

  constructor(
    private readonly host: Host,
    private readonly state: ChannelState,
  ) {}

  /** Checks the proofs that are new. One that cannot be checked now is tried again at the next epoch. */
  async refresh(signal: AbortSignal): Promise<void> {
    if (!this.host.trust) return;
    const holders = this.state.epoch.group.leaves().map(holderOf);
    const unchecked = holders.filter(({ id, proof }) => {
      const known = this.#checked.get(id);
      return !known || !equal(known.proof, proof);
    });
    await Promise.allSettled(
      unchecked.map(async (holder) => {
        this.#checked.set(holder.id, { proof: holder.proof, groups: await provenGroups(this.host, holder, signal) });
      }),
    );
  }

  forget(id: string): void {
    this.#checked.delete(id);
  }

  member(seat: Seat, roster: Roster = this.state.roster): Member {
    const known = this.host.knownAs?.(seat.id);
    if (known) return known;
    const groups = this.#checked.get(seat.id)?.groups;
    const { name, id } = seat;
    return { name, id, role: roster.roleOf(seat), verified: groups !== undefined, groups: [...(groups ?? [])] };
  }

  members(): Member[] {
    return [...this.state.roster.seats.values()].map((seat) => this.member(seat));
  }
}
