// Carries this member's records to the log, and sends them again until they have been read back.
import { backoffMs, ignore, sleep } from "../core/async.js";
import { hex } from "../core/bytes.js";
import { asConclaveError, type ConclaveError } from "../core/errors.js";
import { recordHash } from "../transport/log.js";
import type { Context } from "./context.js";

interface Handlers {
  /** Runs once the record has been read back and that is stored. */
  seen?(): void;
  /** The relay turned it down. It may have been stored by an earlier try all the same. */
  refused(error: ConclaveError): void;
}

interface Parcel extends Handlers {
  readonly record: Uint8Array;
  acknowledged: boolean;
}

/** A transport may hand this member's own record back as the same buffer, which then needs no second hashing. */
const ownHashes = new WeakMap<Uint8Array, Uint8Array>();

export function hashOf(record: Uint8Array): Uint8Array {
  return ownHashes.get(record) ?? recordHash(record);
}

/** Names a record of this member's. */
export function recordKey(record: Uint8Array): string {
  const hash = recordHash(record);
  ownHashes.set(record, hash);
  return hex(hash);
}

export class Courier {
  /** By record key, in the order of posting. */
  readonly #parcels = new Map<string, Parcel>();
  #watching = false;

  constructor(private readonly context: Context) {}

  /** Sends a record once the current step is stored. */
  post(key: string, record: Uint8Array, handlers: Handlers): void {
    const parcel = { ...handlers, record, acknowledged: false };
    this.#parcels.set(key, parcel);
    this.context.later(() => {
      if (this.#parcels.get(key) === parcel) this.#append(key, parcel);
      if (!this.#watching) this.#watch().catch(ignore);
    });
  }

  /** Stops sending a record. */
  drop(key: string): void {
    this.#parcels.delete(key);
  }

  /** Notes that a record was read from the log. */
  arrived(key: string): void {
    const seen = this.#parcels.get(key)?.seen;
    this.#parcels.delete(key);
    if (seen) this.context.later(seen);
  }

  #append(key: string, parcel: Parcel): void {
    const { host, state, signal } = this.context;
    parcel.acknowledged = false;
    host.log.append(state.log.topic, [parcel.record], signal).then(
      () => {
        parcel.acknowledged = true;
      },
      (error) =>
        this.context.run(() => {
          if (this.#parcels.get(key) !== parcel) return;
          this.#parcels.delete(key);
          parcel.refused(asConclaveError(error, "unavailable", "The relay did not take the record."));
          this.context.kick();
        }),
    );
  }

  /** An acknowledged record that is not read back was lost by the relay, or landed ahead of its turn. */
  async #watch(): Promise<void> {
    const { signal } = this.context;
    this.#watching = true;
    try {
      for (let misses = 0; this.#parcels.size > 0; ) {
        await sleep(backoffMs(misses, 500, 30_000), signal);
        const before = [...this.#parcels].filter(([, parcel]) => parcel.acknowledged);
        if (before.length === 0) continue;
        // The relay may refuse for a while, and nothing else would send these again.
        const reached = await this.context.reachHead(signal).then(
          () => true,
          () => false,
        );
        if (!reached) continue;
        await this.context.run(() => {
          const lost = before.filter(([key, parcel]) => this.#parcels.get(key) === parcel);
          misses = lost.length > 0 ? misses + 1 : 0;
          if (lost.length === 0) return;
          this.context.later(() => {
            for (const [key, parcel] of this.#parcels) if (parcel.acknowledged) this.#append(key, parcel);
          });
        });
      }
    } finally {
      this.#watching = false;
    }
  }
}
