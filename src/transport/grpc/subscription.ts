import { Condition } from "../../core/async.js";
import { EMPTY } from "../../core/bytes.js";
import type { ConclaveError } from "../../core/errors.js";
import type { SubscribeRequest } from "../../core/generated/relay.js";
import { type Cursor, type LogEvent, type LogRecord, recordHash } from "../log.js";
import { weightOf } from "../records.js";

/** The window doubles while the consumer keeps taking records, so only a busy topic can hold much. */
const FIRST_WINDOW = 256 * 1024;
const MAX_WINDOW = 4 * 1024 * 1024;
/** An honest relay overdraws its credit by one batch at most. */
const MAX_HELD = 4 * MAX_WINDOW;

/** The client's side of one `read`: what has arrived, where to resume, and how much more the relay may send. */
export class Subscription {
  readonly changed = new Condition();
  /** Thrown to the consumer once it has taken what arrived before. */
  failure: ConclaveError | undefined;
  readonly #topic: string;
  readonly #events: Array<{ event: LogEvent; weight: number }> = [];
  /** The last record that arrived. It is hashed only when needed. */
  #last: Cursor | LogRecord | undefined;
  #window = FIRST_WINDOW;
  /** The weight that waits for the consumer. */
  #held = 0;
  /** The credit that the relay has left, counting what is on its way here. */
  #credit = 0;

  constructor(topic: string, after: Cursor | undefined) {
    this.#topic = topic;
    this.#last = after;
  }

  /** Opens or resumes the subscription on a new link. */
  request(): SubscribeRequest {
    const cursor = this.settle();
    this.#credit = Math.max(0, this.#window - this.#held);
    return { topic: this.#topic, position: cursor?.position ?? 0, hash: cursor?.hash ?? EMPTY, credit: this.#credit };
  }

  /** Swaps the last record for its hash, which frees the frame that it came in. */
  settle(): Cursor | undefined {
    const last = this.#last;
    const cursor = last && "data" in last ? { position: last.position, hash: recordHash(last.data) } : last;
    this.#last = cursor;
    return cursor;
  }

  /** Throws if the relay breaks the order of positions or ignores the credit. */
  push(event: LogEvent): void {
    if (this.#held > MAX_HELD || this.#events.length > MAX_HELD / 256) throw new RangeError("Credit overdrawn.");
    let weight = 0;
    let last = event.kind === "rewound" ? undefined : this.#last;
    if (event.kind === "records") {
      if (event.records.length === 0) return;
      for (const record of event.records) {
        if (record.position <= (last?.position ?? 0)) throw new RangeError("Positions out of order.");
        last = record;
        weight += weightOf(record.data);
      }
    } else if (this.#events.at(-1)?.event.kind === event.kind) {
      // Each reconnection repeats the notice, and a consumer that has not yet seen the first needs no second.
      return;
    }
    this.#last = last;
    this.#held += weight;
    this.#credit -= weight;
    this.#events.push({ event, weight });
    this.changed.notify();
  }

  get waiting(): boolean {
    return this.#events.length > 0;
  }

  /** Only while `waiting`. */
  take(): LogEvent {
    const { event, weight } = this.#events.shift() as { event: LogEvent; weight: number };
    this.#held -= weight;
    return event;
  }

  /** The credit to give now. It is 0 until half of the window is free, so that small records cause no traffic. */
  grant(): number {
    if (this.#held + this.#credit > this.#window / 2) return 0;
    this.#window = Math.min(MAX_WINDOW, this.#window * 2);
    const granted = this.#window - this.#held - this.#credit;
    this.#credit += granted;
    return granted;
  }
}
