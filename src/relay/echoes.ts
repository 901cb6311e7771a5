import { EMPTY, equal } from "../core/bytes.js";
import type { RelayRecord } from "../core/generated/relay.js";
import type { LogRecord } from "../transport/log.js";

interface Append {
  readonly records: readonly Uint8Array[];
  /** How many of the records have come back. */
  matched: number;
}

/** A link's unanswered appends. When one of their records comes back from the log, a reference to it will do. */
export class Echoes {
  readonly #topics = new Map<string, Map<number, Append>>();

  expect(topic: string, id: number, records: readonly Uint8Array[]): void {
    if (records.length === 0) return;
    this.#topics.set(topic, (this.#topics.get(topic) ?? new Map()).set(id, { records, matched: 0 }));
  }

  forget(topic: string, id: number): void {
    const appends = this.#topics.get(topic);
    if (appends?.delete(id) && appends.size === 0) this.#topics.delete(topic);
  }

  /** Records come back in the order of their appends, so only the oldest one outstanding can match. */
  toWire(topic: string, { position, data }: LogRecord): RelayRecord {
    const oldest = this.#topics.get(topic)?.entries().next().value;
    if (oldest) {
      const [appendId, append] = oldest;
      const index = append.matched;
      if (equal(append.records[index] as Uint8Array, data)) {
        if (++append.matched === append.records.length) this.forget(topic, appendId);
        return { position, data: EMPTY, appendId, index };
      }
    }
    return { position, data, appendId: 0, index: 0 };
  }
}
