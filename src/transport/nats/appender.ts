import { backoffMs, type Deferred, deferred, ignore, onAbort, sleep } from "../../core/async.js";
import { hasCode } from "../../core/errors.js";
import { weightOf } from "../records.js";
import type { Stream } from "./stream.js";

/** How much of one topic may await its acknowledgement. */
const WINDOW_WEIGHT = 2 * 1024 * 1024;

interface Call extends Deferred<void> {
  /** Refused or aborted: its remaining records are not sent. */
  failed: boolean;
}

interface Entry {
  readonly data: Uint8Array;
  readonly call: Call;
  readonly endsCall: boolean;
  stored?: Promise<void> | undefined;
  next?: Entry;
}

/**
 * Appends to one topic in call order, without waiting for one acknowledgement before sending the next record. After a
 * failure it starts again from the first unacknowledged record, even if later ones were stored, so that the log always
 * ends up holding them in order.
 */
export class Appender {
  readonly #topic: string;
  readonly #current: () => Promise<Stream>;
  readonly #closing: AbortSignal;
  readonly #onIdle: () => void;
  #first: Entry | undefined;
  #last: Entry | undefined;
  #unsent: Entry | undefined;
  #stream: Stream | undefined;
  #flyingWeight = 0;
  #failures = 0;

  /** `current` waits for a link. After `onIdle` the appender must not be used again. */
  constructor(topic: string, current: () => Promise<Stream>, closing: AbortSignal, onIdle: () => void) {
    this.#topic = topic;
    this.#current = current;
    this.#closing = closing;
    this.#onIdle = onIdle;
  }

  /** There must be at least one record. Settles once the records have left the queue, even if the signal fires first. */
  append(records: readonly Uint8Array[], signal: AbortSignal | undefined): Promise<void> {
    const call: Call = { ...deferred(), failed: false };
    const idle = !this.#first;
    for (const [index, data] of records.entries()) {
      const entry: Entry = { data, call, endsCall: index === records.length - 1 };
      if (this.#last) this.#last.next = entry;
      this.#last = entry;
      this.#first ??= entry;
      this.#unsent ??= entry;
    }
    if (idle) void this.#run();
    else this.#send();
    const withdraw = (): void => {
      call.failed = true;
    };
    return signal ? call.promise.finally(onAbort(signal, withdraw)) : call.promise;
  }

  #send(): void {
    // After a failure one record goes alone, lest a later one overtake it as the stream comes back.
    const window = this.#failures > 0 ? 1 : WINDOW_WEIGHT;
    while (this.#stream && this.#unsent && this.#flyingWeight < window) {
      const entry = this.#unsent;
      this.#unsent = entry.next;
      this.#flyingWeight += weightOf(entry.data);
      entry.stored = entry.call.failed ? undefined : this.#stream.append(this.#topic, entry.data);
      entry.stored?.catch(ignore);
    }
  }

  async #run(): Promise<void> {
    try {
      for (let entry = this.#first; entry; entry = this.#first) {
        this.#stream ??= await this.#current();
        this.#send();
        try {
          await entry.stored;
          if (entry.stored) this.#failures = 0;
          if (entry.endsCall) entry.call.resolve();
        } catch (error) {
          if (hasCode(error, "unavailable")) {
            this.#stream = undefined;
            this.#unsent = entry;
            this.#flyingWeight = 0;
            await sleep(backoffMs(this.#failures++, 20, 500), this.#closing);
            continue;
          }
          fail(entry.call, error);
        }
        this.#flyingWeight -= weightOf(entry.data);
        this.#first = entry.next;
      }
    } catch (error) {
      for (let entry = this.#first; entry; entry = entry.next) fail(entry.call, error);
    }
    this.#onIdle();
  }
}

function fail(call: Call, error: unknown): void {
  call.failed = true;
  call.reject(error);
}
