// This member's own side of healing: noticing that it cannot follow the log, and pleading for a fresh seat.
import { backoffMs } from "../core/async.js";
import type { Gap } from "../core/conversation.js";
import { Plea } from "../core/generated/channel.js";
import { Footing } from "../core/generated/stored.js";
import type { Context } from "./context.js";
import { type Courier, recordKey } from "./courier.js";
import { makePackage, withPackage } from "./keyring.js";
import type { OpenPlea } from "./pleas.js";
import { sealControl } from "./records.js";
import { signAs } from "./signed.js";
import { maxSpreadMs } from "./spread.js";
import { compareStandings } from "./standing.js";

/** A member that cannot follow repeats its plea, ever more rarely. */
const REPEAT_MS = 15_000;
const MAX_REPEAT_MS = 600_000;
/** Former members can forge what makes a member suspicious, so its pleas for that reason are spaced out. */
const SUSPICION_MS = 2000;
const MAX_SUSPICION_MS = 60_000;
/** After a break, sends wait this long for someone to say that the channel has moved on. */
const GRACE_MS = 1500;
/** How long members that cannot follow wait for one that can, before one of them restarts the group. */
const RESTART_MS = 10_000;

export class Healer {
  #pleadAt = 0;
  #pleas = 0;
  #suspicions = 0;
  #lastSuspectedAt = 0;
  #posted: string | undefined;
  #holdUntil = 0;
  /** Since when this member has known of another that cannot follow either. */
  #companySince: number | undefined;
  #disowned = false;
  #patientUntil = 0;

  constructor(
    private readonly context: Context,
    private readonly courier: Courier,
  ) {
    // A plea would reseat this member once more, and cost it what the Welcome that is on its way lets it read.
    if (context.state.progress.footing === Footing.FOOTING_RESEATED) this.#bePatient();
  }

  #bePatient(): void {
    this.#pleadAt = this.#patientUntil = Date.now() + REPEAT_MS;
  }

  /** Whether a Welcome should be passed over for an earlier one, from which it will be reached without loss. */
  awaitsWelcomeBefore(position: number): boolean {
    const { footing, reseatedAt } = this.context.state.progress;
    return footing === Footing.FOOTING_RESEATED && position > reseatedAt && Date.now() < this.#patientUntil;
  }

  /** Whether messages and commits may be made. */
  get clear(): boolean {
    const { following, progress } = this.context.state;
    return following && !progress.unsure && this.context.due(this.#holdUntil);
  }

  /** The record that this member had reached is gone. Whether it missed anything, only the others can tell. */
  broke(kind: "expired" | "rewound"): void {
    const { state } = this.context;
    state.touch({ broken: true, adrift: true, unsure: true, spoke: this.#spokeInDoubt });
    if (kind === "rewound") {
      state.touch({ cursor: undefined });
      this.context.gap("rewound");
    }
    this.#pleadNow();
  }

  /** What this member sent while nothing was amiss went into the same log that the others read. */
  get #spokeInDoubt(): boolean {
    const { progress, following } = this.context.state;
    return progress.spoke && (progress.adrift || !following);
  }

  #pleadNow(): void {
    if (this.#posted) this.courier.drop(this.#posted);
    [this.#posted, this.#pleadAt, this.#pleas, this.#patientUntil] = [undefined, 0, 0, 0];
    this.context.state.touch({ mustPlead: true });
  }

  /** Something hints at a state of the channel that this member does not know. It goes on, and asks. */
  suspect(): void {
    const { state } = this.context;
    if (!state.following || state.progress.mustPlead) return;
    if (Date.now() - this.#lastSuspectedAt > 5 * MAX_SUSPICION_MS) this.#suspicions = 0;
    const pause = this.#suspicions === 0 ? 0 : backoffMs(this.#suspicions - 1, SUSPICION_MS, MAX_SUSPICION_MS);
    this.#suspicions++;
    this.#pleadAt = this.#lastSuspectedAt = Math.max(Date.now(), this.#lastSuspectedAt + pause);
    state.touch({ mustPlead: true });
  }

  /** The channel is known to have moved on without this member. */
  fallBehind(): void {
    const { state } = this.context;
    if (!state.following) return;
    state.touch({ footing: Footing.FOOTING_BEHIND });
    this.context.gap(state.gapReason);
    this.#pleadNow();
  }

  /** The epoch ended with a commit that this member cannot open. */
  getStuck(reason: Gap["reason"], reported: boolean): void {
    this.context.state.touch({ footing: Footing.FOOTING_STUCK, spoke: this.#spokeInDoubt });
    if (!reported) this.context.gap(reason);
    this.#pleadNow();
  }

  /** The epoch ended with a commit that seats this member anew. Nothing is lost if its Welcome comes. */
  awaitWelcome(position: number): void {
    const { state } = this.context;
    state.touch({ footing: Footing.FOOTING_RESEATED, reseatedAt: position, spoke: this.#spokeInDoubt });
    this.#bePatient();
  }

  /**
   * The others hold a roster that a moderator signed after this member had seen it removed. If this member is a moderator
   * that has yet to sign that removal into the chain, doing so makes its own state the one to prefer.
   */
  disown(): void {
    this.#disowned = this.context.isModerator && this.context.state.roster.charter.departures.length > 0;
  }

  /** This member follows the log again. */
  recovered(): void {
    this.#pleadNow();
    this.context.state.touch({ footing: Footing.FOOTING_FOLLOWING, mustPlead: false, unsure: false });
    [this.#holdUntil, this.#companySince, this.#disowned] = [0, undefined, false];
  }

  /**
   * Whether this member should restart the group from its own last state, because others that it could seat cannot
   * follow either, or it has the only seat, and nobody has come. Those with an equal standing take turns in the order
   * of joining.
   */
  shouldRestart(servable: readonly OpenPlea[]): boolean {
    const { state, host } = this.context;
    const company = servable.filter(({ stuck }) => stuck);
    if (state.following || (company.length === 0 && state.roster.seats.size > 1 && !this.#disowned)) {
      this.#companySince = undefined;
      return false;
    }
    this.#companySince ??= Date.now();
    const order = [...state.roster.seats.keys()];
    const ahead = company.filter(
      ({ standing, offer }) =>
        compareStandings(standing, state.standing) === 0 && order.indexOf(offer.holder.id) < order.indexOf(host.id),
    );
    return this.context.due(this.#companySince + RESTART_MS * (1 + Math.min(ahead.length, 5) / 2));
  }

  async step(): Promise<void> {
    const { context } = this;
    const { state, host } = context;
    if (this.#posted || (state.following && !state.progress.mustPlead) || !context.due(this.#pleadAt)) return;
    const { own } = state.epoch;
    const { proofExpiresAtMs } = state.progress;
    const proof = { bytes: own.proof, expiresAt: new Date(proofExpiresAtMs) };
    const offered = await makePackage(host, own.channel, proof, state.keyring, own.serial);
    state.setKeyring(withPackage(state.keyring, offered));
    const { standing, tally, following } = state;
    const plea = { standing, claim: tally.claim, keyPackage: offered.keyPackage, stuck: !following };
    const record = sealControl(state.log, { $case: "plea", value: signAs(host.keys, "plea", Plea, plea) });
    const key = recordKey(record);
    this.#posted = key;
    this.courier.post(key, record, {
      seen: () => void context.run(() => this.#pleaded(key)),
      refused: (error) => {
        context.warn("A request for healing was refused, and will be repeated", error);
        this.#posted = undefined;
        this.#pleadAt = Date.now() + backoffMs(this.#pleas++, 500, REPEAT_MS);
        context.onObstacle(error);
      },
    });
  }

  #pleaded(key: string): void {
    const { state } = this.context;
    if (this.#posted !== key) return;
    this.#posted = undefined;
    const { size } = state.roster.seats;
    // Only a break holds sends back. A suspicion must not, for former members can cause one at will.
    if (state.progress.unsure && size > 1) this.#holdUntil = Date.now() + GRACE_MS + maxSpreadMs(size);
    this.#pleadAt = Date.now() + backoffMs(this.#pleas++, 2 * REPEAT_MS, MAX_REPEAT_MS);
    state.touch({ mustPlead: false, unsure: false });
    this.context.kick();
  }
}
