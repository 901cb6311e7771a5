import { join, resolve } from "node:path";
import { type Deferred, deferred } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { LocalLog } from "../../transport/local-log.js";
import type { LogRecord } from "../../transport/log.js";
import { RecordQueue } from "../../transport/record-queue.js";
import { adopt, checkAppend, fullError, totalWeight, weightOf } from "../../transport/records.js";
import { type Entry, type OwnedRecord, Tables } from "./tables.js";

/** The newest records stay in memory, so that readers who keep up never touch the file. */
const TAIL_WEIGHT = 16 * 1024 * 1024;
/** The most that one step of expiry deletes before other work gets a turn. */
const SWEEP_RECORDS = 1000;
const SWEEP_WEIGHT = 16 * 1024 * 1024;
const MAX_SWEEP_PAUSE_MS = 1000;
const UNWELL_MS = 30_000;

export interface SqliteLogOptions {
  retentionSeconds: number;
  maxBytes: number;
  maxBytesPerOwner: number;
  /** Told of each failure of the file. */
  onFailure(error: ConclaveError): void;
}

/** The appends that share one commit, and so one fsync. */
interface Group {
  readonly records: OwnedRecord[];
  readonly stored: Deferred<void>;
  readonly immediate: NodeJS.Immediate;
}

/**
 * A log in one SQLite file. Throws `locked`, `storage` or `unsupported_version` if that cannot be opened. A record must
 * never change once it is appended.
 */
export class SqliteLog extends LocalLog {
  /** What is stored or about to be. */
  storedBytes = 0;
  readonly #options: SqliteLogOptions;
  readonly #tables: Tables;
  readonly #accounts = new Map<string, number>();
  /** Holds every record above `#tailFrom`. */
  readonly #tail = new RecordQueue();
  #tailFrom: number;
  #group: Group | undefined;
  #sweepAtMs = 0;
  #nextSweep: NodeJS.Immediate | undefined;
  #failedAtMs = -Infinity;
  #open = true;

  constructor(dataDir: string, options: SqliteLogOptions) {
    super();
    this.#options = options;
    this.#tables = new Tables(join(resolve(dataDir), "relay.db"));
    try {
      ({ expiredThrough: this.expiredThrough, lastPosition: this.lastPosition } = this.#tables.bounds());
      for (const [owner, weight] of this.#tables.accounts()) this.#charge(owner, weight);
    } catch (error) {
      this.#tables.close();
      throw error;
    }
    this.#tailFrom = this.lastPosition;
  }

  /** False after a failed commit. That lapses, since a relay that is taken out of service gets no next commit. */
  get writable(): boolean {
    return performance.now() - this.#failedAtMs > UNWELL_MS;
  }

  async append(topic: string, records: readonly Uint8Array[], signal?: AbortSignal, owner = "-"): Promise<void> {
    checkAppend(topic, records, this.maxRecordBytes);
    this.checkOpen(signal);
    if (records.length === 0) return;
    this.expire();
    this.#reserve(owner, totalWeight(records));
    // All that arrives in this turn of the event loop joins the group, which is all that came during the last fsync.
    this.#group ??= { records: [], stored: deferred(), immediate: setImmediate(() => this.#commit()) };
    const group = this.#group;
    const storedAtMs = Date.now();
    for (const data of records) {
      const position = this.lastPosition + group.records.length + 1;
      group.records.push({ position, topic, owner, storedAtMs, data: adopt(data) });
    }
    await group.stored.promise;
  }

  /** Call it now and then too, so that a log which nobody uses still drops its old records. */
  override expire(): void {
    if (this.#open && Date.now() >= this.#sweepAtMs) this.#sweep();
  }

  override async close(): Promise<void> {
    if (!this.#open) return;
    this.#open = false;
    this.#commit();
    clearImmediate(this.#nextSweep);
    this.#tables.close();
    await super.close();
  }

  protected recordsAfter(topic: string, position: number, maxWeight: number): LogRecord[] {
    if (position >= this.#tailFrom) return this.#tail.after(topic, position, maxWeight);
    return this.#reported(() => this.#tables.after(topic, position, maxWeight));
  }

  protected headOf(topic: string): number {
    return this.#tail.head(topic) || this.#reported(() => this.#tables.head(topic));
  }

  #reported<T>(read: () => T): T {
    try {
      return read();
    } catch (error) {
      this.#options.onFailure(error as ConclaveError);
      throw error;
    }
  }

  #reserve(owner: string, weight: number): void {
    const { maxBytes, maxBytesPerOwner } = this.#options;
    if (this.storedBytes + weight > maxBytes) throw fullError(maxBytes);
    if ((this.#accounts.get(owner) ?? 0) + weight > maxBytesPerOwner) {
      throw new ConclaveError(
        "overloaded",
        `The relay's limit of ${maxBytesPerOwner} stored bytes for this principal is reached. Wait for old records to ` +
          "expire, or raise --max-stored-bytes.",
      );
    }
    this.#charge(owner, weight);
  }

  #charge(owner: string, weight: number): void {
    const balance = (this.#accounts.get(owner) ?? 0) + weight;
    if (balance > 0) this.#accounts.set(owner, balance);
    else this.#accounts.delete(owner);
    this.storedBytes += weight;
  }

  #commit(): void {
    const group = this.#group;
    if (!group) return;
    this.#group = undefined;
    clearImmediate(group.immediate);
    try {
      this.#tables.insert(group.records);
    } catch (error) {
      for (const { owner, data } of group.records) this.#charge(owner, -weightOf(data));
      if (this.writable) this.#options.onFailure(error as ConclaveError);
      this.#failedAtMs = performance.now();
      group.stored.reject(error);
      return;
    }
    this.#failedAtMs = -Infinity;
    this.lastPosition += group.records.length;
    for (const record of group.records) {
      this.#tail.push(record);
      this.grew(record.topic);
    }
    this.#trimTail();
    group.stored.resolve();
  }

  #trimTail(): void {
    for (;;) {
      const dropped = this.#tail.shiftIf(
        ({ position }) => position <= this.expiredThrough || this.#tail.weight > TAIL_WEIGHT,
      );
      if (!dropped) return;
      this.#tailFrom = dropped.position;
    }
  }

  /** One step of expiry. Steps are spaced out, because each costs an fsync. */
  #sweep(): void {
    const now = Date.now();
    const retentionMs = this.#options.retentionSeconds * 1000;
    try {
      const oldest = this.#tables.oldest(SWEEP_RECORDS + 1);
      const due: Entry[] = [];
      let weight = 0;
      for (const entry of oldest) {
        if (entry.storedAtMs + retentionMs > now || due.length === SWEEP_RECORDS || weight >= SWEEP_WEIGHT) break;
        due.push(entry);
        weight += entry.weight;
      }
      this.#tables.drop(due);
      for (const entry of due) {
        this.#charge(entry.owner, -entry.weight);
        this.expired(entry.topic, entry.position);
      }
      this.#trimTail();
      const nextDueMs = (oldest[due.length]?.storedAtMs ?? this.#group?.records[0]?.storedAtMs ?? now) + retentionMs;
      if (nextDueMs <= now && due.length > 0) {
        this.#sweepAtMs = Infinity;
        this.#nextSweep = setImmediate(() => this.#sweep());
      } else {
        this.#sweepAtMs = Math.max(nextDueMs, now + Math.min(MAX_SWEEP_PAUSE_MS, retentionMs / 10));
      }
    } catch (error) {
      this.#sweepAtMs = now + MAX_SWEEP_PAUSE_MS;
      this.#options.onFailure(error as ConclaveError);
    }
  }
}
