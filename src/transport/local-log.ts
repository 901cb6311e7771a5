import { Condition, ignore, throwIfAborted } from "../core/async.js";
import { equal } from "../core/bytes.js";
import { MAX_RECORD_BYTES } from "../core/limits.js";
import { type Cursor, type Log, type LogEvent, type LogRecord, recordHash } from "./log.js";
import { checkTopic, closedError } from "./records.js";

const BATCH_WEIGHT = 256 * 1024;

/** What the readers of one topic share. It exists only while there are some. */
interface Feed {
  readers: number;
  readonly grown: Condition;
  /** The topic's last record that expired while the feed existed. */
  expiredThrough: number;
}

/** The reading half of a log that this process stores. Records expire in the order of their positions. */
export abstract class LocalLog implements Log {
  readonly maxRecordBytes: number = MAX_RECORD_BYTES;
  readonly #feeds = new Map<string, Feed>();
  #closed = false;

  /** The last position given out, in any topic. */
  protected lastPosition = 0;
  /** No record at or below this position is left, in any topic. */
  protected expiredThrough = 0;

  abstract append(topic: string, records: readonly Uint8Array[], signal?: AbortSignal): Promise<void>;
  /** The topic's next records, up to the first that brings their weight to `maxWeight`. */
  protected abstract recordsAfter(topic: string, position: number, maxWeight: number): LogRecord[];
  protected abstract headOf(topic: string): number;
  /** Drops records past the retention time, and tells `expired` of them. */
  protected abstract expire(): void;

  async *read(topic: string, after: Cursor | undefined, signal: AbortSignal): AsyncGenerator<LogEvent> {
    checkTopic(topic);
    if (this.#closed || signal.aborted) return;
    this.expire();
    const feed = this.#feeds.get(topic) ?? { readers: 0, grown: new Condition(), expiredThrough: 0 };
    this.#feeds.set(topic, feed);
    feed.readers++;
    try {
      const flaw = after && this.#check(topic, after);
      let position = Math.max(flaw === "rewound" ? 0 : (after?.position ?? 0), this.expiredThrough);
      if (flaw) yield { kind: flaw };
      while (!this.#closed && !signal.aborted) {
        this.expire();
        if (feed.expiredThrough > position) {
          position = feed.expiredThrough;
          yield { kind: "expired" };
          continue;
        }
        const records = this.recordsAfter(topic, position, BATCH_WEIGHT);
        position = records.at(-1)?.position ?? this.lastPosition;
        // Emptying the list hands its records over, so that a suspended reader keeps none of them alive.
        if (records.length > 0) yield { kind: "records", records: records.splice(0) };
        else await feed.grown.wait(signal).catch(ignore);
      }
    } finally {
      if (--feed.readers === 0) this.#feeds.delete(topic);
    }
  }

  async head(topic: string, signal?: AbortSignal): Promise<number> {
    checkTopic(topic);
    this.checkOpen(signal);
    this.expire();
    return this.headOf(topic);
  }

  async close(): Promise<void> {
    this.#closed = true;
    for (const feed of this.#feeds.values()) feed.grown.notify();
  }

  protected checkOpen(signal: AbortSignal | undefined): void {
    if (this.#closed) throw closedError();
    throwIfAborted(signal);
  }

  /** Wakes the topic's readers. Its new records must be durable by now. */
  protected grew(topic: string): void {
    this.#feeds.get(topic)?.grown.notify();
  }

  protected expired(topic: string, position: number): void {
    this.expiredThrough = position;
    const feed = this.#feeds.get(topic);
    if (feed) feed.expiredThrough = position;
  }

  #check(topic: string, cursor: Cursor): "expired" | "rewound" | undefined {
    if (cursor.position <= this.expiredThrough) return "expired";
    const [record] = this.recordsAfter(topic, cursor.position - 1, 1);
    return record?.position === cursor.position && equal(recordHash(record.data), cursor.hash) ? undefined : "rewound";
  }
}
