// The pleas of other members that still need a fresh seat or a refusal.
import { equal } from "../core/bytes.js";
import { encode, parseStored } from "../core/codec.js";
import { type Plea, Refusal, type Standing } from "../core/generated/channel.js";
import { StoredPlea } from "../core/generated/stored.js";
import type { Context } from "./context.js";
import { type Courier, recordKey } from "./courier.js";
import { type Offer, readOffer } from "./credential.js";
import { sealControl } from "./records.js";
import { signAs } from "./signed.js";
import { spreadMs } from "./spread.js";
import { compareStandings } from "./standing.js";

/** Former members can still write pleas, so few of theirs are kept and refusals are spaced out. */
const MAX_STRANGERS = 32;
const REFUSAL_INTERVAL_MS = 1000;

export interface OpenPlea {
  readonly offer: Offer;
  readonly standing: Standing;
  readonly stuck: boolean;
}

export class Pleas {
  /** By member id: the serial of the latest plea. An older or repeated one is a replay. */
  readonly #serials = new Map<string, number>();
  readonly #open = new Map<string, OpenPlea>();
  #refuseAt: number | undefined;
  #refusedAt = 0;

  constructor(
    private readonly context: Context,
    private readonly courier: Courier,
  ) {}

  async load(): Promise<void> {
    const { rows, roster } = this.context.state;
    for (const [id, value] of rows.scan("plea/")) {
      const { serial, plea, signer } = parseStored(StoredPlea, value);
      this.#serials.set(id, serial);
      if (!plea?.standing) continue;
      const offer = await readOffer(plea.keyPackage, roster.charter.channel, signer);
      this.#open.set(id, { offer, standing: plea.standing, stuck: plea.stuck });
    }
  }

  isFresh({ holder }: Offer): boolean {
    return holder.serial > Math.max(this.#serials.get(holder.id) ?? 0, this.context.state.epoch.serialOf(holder.id));
  }

  /** Notes a plea's serial and, if it is to be served, the plea. */
  note(offer: Offer, plea: (Plea & { standing: Standing }) | undefined): void {
    const { id, serial, key } = offer.holder;
    const { roster, rows } = this.context.state;
    if (!roster.seats.has(id) && (!plea || (this.#strangers().length >= MAX_STRANGERS && !this.#open.has(id)))) return;
    this.#serials.set(id, serial);
    if (plea) this.#open.set(id, { offer, standing: plea.standing, stuck: plea.stuck });
    else this.#open.delete(id);
    rows.set(`plea/${id}`, encode(StoredPlea, { serial, plea, signer: key }));
  }

  close(id: string): void {
    const open = this.#open.get(id);
    if (open && this.context.state.roster.seats.has(id)) this.note(open.offer, undefined);
    else if (open) this.forget(id);
  }

  forget(id: string): void {
    this.#open.delete(id);
    if (this.#serials.delete(id)) this.context.state.rows.set(`plea/${id}`, undefined);
  }

  /** The member wrote a record that counts, so it follows after all: its plea only raced with a commit. */
  heardFrom(id: string): void {
    if (this.#open.get(id)?.stuck === false) this.close(id);
  }

  /** Whether a member that has not been healed yet goes on talking in this epoch. */
  speaksIn(tag: Uint8Array): boolean {
    for (const { standing, stuck, offer } of this.#open.values()) {
      if (!stuck && equal(standing.tag, tag) && this.context.state.roster.seats.has(offer.holder.id)) return true;
    }
    return false;
  }

  /** The members' pleas that a commit from this member's state would answer. */
  servable(): OpenPlea[] {
    if (this.#open.size === 0) return [];
    const { roster, epoch, standing } = this.context.state;
    for (const [id, { offer }] of this.#open) {
      const { serial, name } = offer.holder;
      // A plea from before its key had a seat may be under another name, and would spoil any commit that served it.
      if (serial <= epoch.serialOf(id) || name !== (roster.seats.get(id)?.name ?? name)) this.close(id);
    }
    const open = [...roster.seats.keys()].flatMap((id) => this.#open.get(id) ?? []);
    return open.filter((plea) => compareStandings(standing, plea.standing) >= 0);
  }

  #strangers(): OpenPlea[] {
    return [...this.#open.values()].filter(({ offer }) => !this.context.state.roster.seats.has(offer.holder.id));
  }

  /** A member has refused a key package. */
  refused(packageId: string): void {
    for (const { offer } of this.#strangers()) if (offer.id === packageId) this.forget(offer.holder.id);
  }

  /** Tells former members that they are out, with the charter as proof. */
  step(): void {
    const { host, state } = this.context;
    const [stranger] = this.#strangers();
    if (!stranger || !state.following) {
      this.#refuseAt = undefined;
      return;
    }
    this.#refuseAt ??= Math.max(Date.now(), this.#refusedAt + REFUSAL_INTERVAL_MS) + spreadMs(state.roster.seats.size);
    if (!this.context.due(this.#refuseAt)) return;
    [this.#refuseAt, this.#refusedAt] = [undefined, Date.now()];
    this.forget(stranger.offer.holder.id);
    const refusal = { package: stranger.offer.id, code: "not_permitted", charter: state.roster.charter.signed };
    const record = sealControl(state.log, { $case: "refusal", value: signAs(host.keys, "refusal", Refusal, refusal) });
    this.courier.post(recordKey(record), record, {
      refused: (error) => this.context.warn("A former member could not be told so", error),
    });
  }
}
