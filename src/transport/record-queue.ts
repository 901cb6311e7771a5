import type { LogRecord } from "./log.js";
import { weightOf } from "./records.js";

export interface QueuedRecord extends LogRecord {
  readonly topic: string;
  readonly storedAtMs: number;
}

/** A first-in, first-out list with an index, and a `shift` that takes constant time at any length. */
class Fifo<T> {
  #items: Array<T | undefined> = [];
  #start = 0;

  get length(): number {
    return this.#items.length - this.#start;
  }

  at(index: number): T | undefined {
    return this.#items[this.#start + index];
  }

  push(item: T): void {
    this.#items.push(item);
  }

  shift(): void {
    this.#items[this.#start++] = undefined;
    if (this.#start * 2 < this.#items.length) return;
    this.#items = this.#items.slice(this.#start);
    this.#start = 0;
  }
}

/** Records in memory, by topic, which leave in the order in which they came. */
export class RecordQueue {
  readonly #all = new Fifo<QueuedRecord>();
  readonly #topics = new Map<string, Fifo<LogRecord>>();
  #weight = 0;

  get weight(): number {
    return this.#weight;
  }

  push(record: QueuedRecord): void {
    let records = this.#topics.get(record.topic);
    if (!records) {
      records = new Fifo();
      this.#topics.set(record.topic, records);
    }
    records.push({ position: record.position, data: record.data });
    this.#all.push(record);
    this.#weight += weightOf(record.data);
  }

  /** Removes the oldest record if it meets the condition. */
  shiftIf(condition: (oldest: QueuedRecord) => boolean): QueuedRecord | undefined {
    const oldest = this.#all.at(0);
    if (!oldest || !condition(oldest)) return undefined;
    const records = this.#topics.get(oldest.topic) as Fifo<LogRecord>;
    records.shift();
    if (records.length === 0) this.#topics.delete(oldest.topic);
    this.#all.shift();
    this.#weight -= weightOf(oldest.data);
    return oldest;
  }

  head(topic: string): number {
    const records = this.#topics.get(topic);
    return records?.at(records.length - 1)?.position ?? 0;
  }

  /** The topic's next records, up to the first that brings their weight to `maxWeight`. */
  after(topic: string, position: number, maxWeight: number): LogRecord[] {
    const records = this.#topics.get(topic);
    if (!records) return [];
    let low = 0;
    for (let high = records.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((records.at(middle) as LogRecord).position > position) high = middle;
      else low = middle + 1;
    }
    const found: LogRecord[] = [];
    for (let weight = 0; low < records.length && weight < maxWeight; low++) {
      const record = records.at(low) as LogRecord;
      found.push(record);
      weight += weightOf(record.data);
    }
    return found;
  }
}
