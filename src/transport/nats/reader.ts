import { abortable, Condition, onAbort, sleep, throwIfAborted } from "../../core/async.js";
import { equal } from "../../core/bytes.js";
import type { ConclaveError } from "../../core/errors.js";
import { type Cursor, type LogEvent, type LogRecord, recordHash } from "../log.js";
import { weightOf } from "../records.js";
import { Backlog } from "./backlog.js";
import type { Follower } from "./feeds.js";
import type { Stream } from "./stream.js";

/** Past this, a reader stops listening and later fetches what it missed. */
const MAX_QUEUED_WEIGHT = 4 * 1024 * 1024;
/** A quiet topic on a busy stream is looked at once in this many ticks, in case its last announcement was lost. */
const TICKS_BETWEEN_CHECKS = 6;
/** A new leader may answer before it has applied all that was committed, and a stopping server as if it had nothing. */
const SECOND_LOOK_MS = 500;

/** A reader's place in a topic, which outlives links. Only the last record's hash is ever needed. */
export interface Place {
  cursor: Cursor | undefined;
}

/**
 * Follows one topic for as long as one link lasts. An announced record is taken only if it names the reader's last one as
 * its predecessor. In every other case the reader catches up from the stream, and checks its cursor there.
 */
export class Reader implements Follower {
  readonly #stream: Stream;
  readonly #topic: string;
  readonly #place: Place;
  readonly #changed = new Condition();
  #queue: Array<{ record: LogRecord; previous: number }> = [];
  #queuedWeight = 0;
  #mentioned = 0;
  #inDoubt = true;
  #refusal: ConclaveError | undefined;
  /** Up to this position of the stream, the reader has every record of the topic or has reported its loss. */
  #checkedThrough = 0;
  /** The stream's end at the last tick that asked for a check. */
  #checkDue = 0;
  #ticksUntilCheck = 1;

  constructor(stream: Stream, topic: string, place: Place) {
    this.#stream = stream;
    this.#topic = topic;
    this.#place = place;
  }

  get #position(): number {
    return this.#place.cursor?.position ?? 0;
  }

  take(record: LogRecord, previous: number): void {
    this.#queue.push({ record, previous });
    this.#queuedWeight += weightOf(record.data);
    if (this.#queuedWeight > MAX_QUEUED_WEIGHT) {
      this.#stream.feeds.remove(this.#topic, this);
      this.doubt();
    }
    this.#changed.notify();
  }

  mention(position: number): void {
    if (position <= Math.max(this.#position, this.#mentioned)) return;
    this.#mentioned = position;
    this.#changed.notify();
  }

  doubt(): void {
    this.#inDoubt = true;
    this.#checkedThrough = this.#checkDue = 0;
    this.#changed.notify();
  }

  tick(streamEnd: number): void {
    if (--this.#ticksUntilCheck > 0 || streamEnd <= Math.max(this.#position, this.#checkedThrough)) return;
    this.#ticksUntilCheck = TICKS_BETWEEN_CHECKS;
    this.#checkDue = streamEnd;
    this.#changed.notify();
  }

  refuse(error: ConclaveError): void {
    this.#refusal = error;
    this.#changed.notify();
  }

  /** Never returns: it throws when the signal fires or the link fails. */
  async *events(signal: AbortSignal): AsyncGenerator<LogEvent> {
    const { link, feeds } = this.#stream;
    // A consumer that has stopped asking may never come back to run the `finally`.
    const stops = [onAbort(signal, () => feeds.remove(this.#topic, this)), onAbort(link.signal, () => this.doubt())];
    try {
      for (;;) {
        throwIfAborted(signal);
        throwIfAborted(link.signal);
        if (this.#refusal) throw this.#refusal;
        if (this.#queue.length > 0) {
          const records = this.#dequeue();
          // Emptying the list hands its records over, so that a suspended reader keeps none of them alive.
          if (records.length > 0) yield this.#advance(records.splice(0));
        } else if (this.#inDoubt || this.#mentioned > this.#position) {
          yield* this.#catchUp(signal);
        } else if (this.#checkDue > this.#checkedThrough) {
          await abortable(this.#checkForMissed(), signal);
        } else {
          await this.#changed.wait(signal);
        }
      }
    } finally {
      for (const stop of stops) stop();
      feeds.remove(this.#topic, this);
    }
  }

  #dequeue(): LogRecord[] {
    const records: LogRecord[] = [];
    let position = this.#position;
    for (const { record, previous } of this.#queue) {
      // While the cursor is in doubt, a matching position could belong to another stream.
      if (this.#inDoubt || previous !== position || record.position <= position) {
        this.#inDoubt = true;
        break;
      }
      records.push(record);
      position = record.position;
    }
    this.#queue = [];
    this.#queuedWeight = 0;
    return records;
  }

  #advance(records: LogRecord[]): LogEvent {
    const { position, data } = records.at(-1) as LogRecord;
    this.#place.cursor = { position, hash: recordHash(data) };
    this.#checked(position);
    return { kind: "records", records };
  }

  #checked(position: number): void {
    if (!this.#inDoubt) this.#checkedThrough = Math.max(this.#checkedThrough, position);
  }

  async #checkForMissed(): Promise<void> {
    const through = this.#checkDue;
    this.#checkDue = 0;
    const record = await this.#stream.next(this.#topic, Math.max(this.#position, this.#checkedThrough));
    if (record) this.mention(record.position);
    else this.#checked(through);
  }

  /** Listens first and then reads up to the head, so that every record is met one way or the other. */
  async *#catchUp(signal: AbortSignal): AsyncGenerator<LogEvent> {
    this.#inDoubt = false;
    this.#mentioned = 0;
    this.#stream.feeds.add(this.#topic, this);
    const head = await abortable(this.#stream.last(this.#topic), signal);
    const backlog = new Backlog(this.#stream, this.#topic);
    const stop = onAbort(signal, () => backlog.close());
    try {
      while (!isAt(this.#place.cursor, head)) {
        const behind = head !== undefined && head.position > this.#position;
        const records = behind ? await abortable(backlog.next(this.#position, head.position), signal) : [];
        // Records expire oldest first: if the cursor's is still there after the fetch, none in between had gone.
        const flaw = await abortable(this.#checkCursor(signal), signal);
        if (flaw === "rewound") {
          this.#place.cursor = undefined;
          this.doubt();
        }
        if (flaw) yield { kind: flaw };
        if (flaw === "rewound" || records.length === 0) break;
        yield this.#advance(records.splice(0));
        if (head && this.#position > head.position) break;
      }
    } finally {
      stop();
      backlog.close();
    }
    this.#checked(this.#position);
    this.#queue = this.#queue.filter(({ record }) => record.position > this.#position);
    if (this.#queue.length === 0) this.#queuedWeight = 0;
  }

  async #checkCursor(signal: AbortSignal): Promise<"expired" | "rewound" | undefined> {
    const { cursor } = this.#place;
    if (!cursor) return undefined;
    for (let looks = 1; ; looks++) {
      if (isAt(cursor, await this.#stream.at(this.#topic, cursor.position))) return undefined;
      const expiredThrough = (await this.#stream.inspect()).state.first_seq - 1;
      if (cursor.position <= expiredThrough) {
        if (expiredThrough <= this.#checkedThrough) return undefined;
        this.#checked(expiredThrough);
        return "expired";
      }
      if (looks === 2) return "rewound";
      await sleep(SECOND_LOOK_MS, signal);
    }
  }
}

function isAt(cursor: Cursor | undefined, record: LogRecord | undefined): boolean {
  if (!cursor || !record) return !cursor && !record;
  return cursor.position === record.position && equal(cursor.hash, recordHash(record.data));
}
