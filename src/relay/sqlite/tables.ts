// Every statement that the relay's log runs.
import { view } from "../../core/bytes.js";
import { type Connection, release, type Statement, transaction } from "../../sqlite/connection.js";
import { explain } from "../../sqlite/failures.js";
import { openFile, type SqliteFile } from "../../sqlite/open.js";
import type { LogRecord } from "../../transport/log.js";
import type { QueuedRecord } from "../../transport/record-queue.js";
import { weightOf } from "../../transport/records.js";
import { logFile } from "./file.js";

export interface OwnedRecord extends QueuedRecord {
  readonly owner: string;
}

/** What is known of a record without reading its data. */
export interface Entry {
  readonly position: number;
  readonly topic: string;
  readonly owner: string;
  readonly storedAtMs: number;
  readonly weight: number;
}

// Columns are cast to blobs, because libsql aborts the process on text that is not UTF-8, as a damaged file may hold.
const SQL = {
  insert: "INSERT INTO records VALUES (?, ?, ?, ?, ?, ?)",
  weights:
    "SELECT position, CAST(weight AS INT) FROM records WHERE topic = ? AND position > ? ORDER BY position LIMIT 256",
  range: `SELECT position, CAST(data AS BLOB) FROM records
    WHERE topic = ? AND position > ? AND position <= ? ORDER BY position`,
  head: "SELECT coalesce(max(position), 0) FROM records WHERE topic = ?",
  oldest: `SELECT position, CAST(topic AS BLOB), CAST(owner AS BLOB), CAST(stored_at_ms AS INT), CAST(weight AS INT)
    FROM records ORDER BY position LIMIT ?`,
  drop: "DELETE FROM records WHERE position <= ?",
  mark: "UPDATE watermark SET expired_through = ?",
  bounds: "SELECT CAST(expired_through AS INT), (SELECT coalesce(max(position), 0) FROM records) FROM watermark",
  accounts: "SELECT CAST(owner AS BLOB), CAST(weight AS INT) FROM accounts",
  charge: "INSERT INTO accounts VALUES (?, ?) ON CONFLICT DO UPDATE SET weight = weight + excluded.weight",
  settle: "DELETE FROM accounts WHERE owner = ? AND weight <= 0",
};

const blobOf = (topic: string): Buffer => Buffer.from(topic, "hex");

/** Each method throws `storage` on failure, and a write that fails has changed nothing. */
export class Tables {
  readonly #file: SqliteFile;
  readonly #db: Connection;
  readonly #statements = new Map<keyof typeof SQL, Statement>();

  constructor(path: string) {
    this.#file = logFile(path);
    this.#db = openFile(this.#file);
  }

  bounds(): { expiredThrough: number; lastPosition: number } {
    const [[expiredThrough, last] = [0, 0]] = this.#rows<[number, number]>("bounds", []);
    return { expiredThrough, lastPosition: Math.max(expiredThrough, last) };
  }

  /** The weight stored, by owner. */
  accounts(): Array<[string, number]> {
    return this.#rows<[Buffer, number]>("accounts", []).map(([owner, weight]) => [String(owner), weight]);
  }

  head(topic: string): number {
    return this.#rows<[number]>("head", [blobOf(topic)])[0]?.[0] ?? 0;
  }

  /** The index says how far to read, so that no more data is loaded than is wanted. */
  after(topic: string, position: number, maxWeight: number): LogRecord[] {
    let last = 0;
    let total = 0;
    for (const [next, weight] of this.#rows<[number, number]>("weights", [blobOf(topic), position])) {
      last = next;
      total += weight;
      if (total >= maxWeight) break;
    }
    if (last === 0) return [];
    const rows = this.#rows<[number, Buffer | null]>("range", [blobOf(topic), position, last]);
    return rows.map(([at, data]) => ({ position: at, data: data ?? Buffer.alloc(0) }));
  }

  oldest(count: number): Entry[] {
    const rows = this.#rows<[number, Buffer | null, Buffer, number, number]>("oldest", [count]);
    return rows.map(([position, topic, owner, storedAtMs, weight]) => ({
      position,
      topic: topic?.toString("hex") ?? "",
      owner: String(owner),
      storedAtMs,
      weight,
    }));
  }

  /** Returns once the records are on the disk. */
  insert(records: readonly OwnedRecord[]): void {
    this.#transaction(() => {
      const charges = new Map<string, number>();
      for (const { position, topic, owner, storedAtMs, data } of records) {
        const weight = weightOf(data);
        this.#run("insert", [position, blobOf(topic), Buffer.from(owner), storedAtMs, weight, view(data)]);
        charges.set(owner, (charges.get(owner) ?? 0) + weight);
      }
      for (const [owner, weight] of charges) this.#run("charge", [Buffer.from(owner), weight]);
    });
  }

  /** Drops the oldest records, as `oldest` gave them. */
  drop(entries: readonly Entry[]): void {
    const through = entries.at(-1)?.position;
    if (through === undefined) return;
    this.#transaction(() => {
      const refunds = new Map<string, number>();
      for (const { owner, weight } of entries) refunds.set(owner, (refunds.get(owner) ?? 0) + weight);
      this.#run("drop", [through]);
      this.#run("mark", [through]);
      for (const [owner, weight] of refunds) {
        this.#run("charge", [Buffer.from(owner), -weight]);
        this.#run("settle", [Buffer.from(owner)]);
      }
    });
  }

  close(): void {
    try {
      release(this.#db);
    } catch {
      // Every commit is synced, so closing has nothing left to lose.
    }
  }

  #prepared(name: keyof typeof SQL): Statement {
    const statement = this.#statements.get(name) ?? this.#db.prepare(SQL[name]);
    this.#statements.set(name, statement);
    return statement;
  }

  #run(name: keyof typeof SQL, values: unknown[]): void {
    this.#prepared(name).run(values);
  }

  #rows<Row>(name: keyof typeof SQL, values: unknown[]): Row[] {
    try {
      return this.#prepared(name).raw().all(values) as Row[];
    } catch (error) {
      throw explain(this.#file, error);
    }
  }

  #transaction(work: () => void): void {
    try {
      transaction(this.#db, work);
    } catch (error) {
      throw explain(this.#file, error);
    }
  }
}
