import { resolve } from "node:path";
import type Database from "libsql";
import { view } from "../core/bytes.js";
import { keyRange, storeClosed } from "./common.js";
import { acquire, type Connection, FORMAT_VERSION, release, scalar, storeFile } from "./database.js";
import { emptyJournal, zeroUnusedSpace } from "./erase.js";
import { damaged, storageError, subjectOf } from "./failures.js";
import { newProtection, type Protection, recallProtection } from "./protection.js";
import type { Store, Write } from "./store.js";

/** The journal is emptied once writing has paused for this long, and under steady writing at the longer interval. */
const QUIET_MS = 1000;
const MAX_JOURNAL_AGE_MS = 60_000;

// Columns are read as blobs: libsql aborts the process on text that is not UTF-8, which a damaged file may hold.
const KEY = "CAST(key AS BLOB)";
const VALUE = "CAST(value AS BLOB)";
const RANGE = "FROM entries WHERE key >= ? AND key < ? ORDER BY key";

export async function openSqliteStore(dataDir: string, passphrase: string | undefined): Promise<Store> {
  const file = storeFile(resolve(dataDir));
  const db = await acquire(file);
  try {
    return new SqliteStore(db, file, await protectionOf(db, file, passphrase));
  } catch (error) {
    release(db);
    throw storageError(file, error);
  }
}

async function protectionOf(db: Connection, file: string, passphrase: string | undefined): Promise<Protection> {
  const stored = scalar(db, `SELECT ${VALUE} FROM header`) as Buffer | undefined;
  if (stored) {
    const protection = await recallProtection(stored, passphrase, subjectOf(file));
    if (protection) return protection;
  }
  if (stored || scalar(db, "SELECT 1 FROM entries LIMIT 1")) throw damaged(file);
  const [protection, header] = await newProtection(passphrase);
  db.prepare("INSERT INTO header VALUES (?)").run([view(header)]);
  return protection;
}

class SqliteStore implements Store {
  readonly persistent = true;
  readonly #db: Connection;
  readonly #file: string;
  readonly #protection: Protection;
  /** Arguments are always bound as an array: libsql aborts the process on a lone Buffer. */
  readonly #statements: Record<"get" | "scan" | "keys" | "keysReversed" | "put" | "delete", Database.Statement>;
  #cleaning: { timer: NodeJS.Timeout; latest: number } | undefined;
  #closed = false;

  constructor(db: Connection, file: string, protection: Protection) {
    this.#db = db;
    this.#file = file;
    this.#protection = protection;
    this.#statements = {
      get: db.prepare(`SELECT ${VALUE} FROM entries WHERE key = ?`).raw(),
      scan: db.prepare(`SELECT ${KEY}, ${VALUE} ${RANGE} LIMIT ?`).raw(),
      keys: db.prepare(`SELECT ${KEY} ${RANGE} LIMIT ?`).raw(),
      keysReversed: db.prepare(`SELECT ${KEY} ${RANGE} DESC LIMIT ?`).raw(),
      put: db.prepare("INSERT INTO entries VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"),
      delete: db.prepare("DELETE FROM entries WHERE key = ?"),
    };
    this.#clean();
  }

  get(key: string): Uint8Array | undefined {
    return this.#guarded(() => {
      const [row] = this.#statements.get.all([key]) as Array<[Buffer]>;
      return row && this.#unseal(key, row[0]);
    });
  }

  scan(prefix: string, options: { after?: string; limit?: number } = {}): Array<[key: string, value: Uint8Array]> {
    return this.#guarded(() => {
      const rows = this.#statements.scan.all([...keyRange(prefix, options.after), sqlLimit(options.limit)]);
      return (rows as Array<[Buffer, Buffer]>).map(([name, sealed]) => {
        const key = name.toString();
        return [key, this.#unseal(key, sealed)];
      });
    });
  }

  keys(prefix: string, options: { limit?: number; reverse?: boolean } = {}): string[] {
    return this.#guarded(() => {
      const statement = options.reverse ? this.#statements.keysReversed : this.#statements.keys;
      const rows = statement.all([...keyRange(prefix), sqlLimit(options.limit)]) as Array<[Buffer]>;
      return rows.map(([name]) => name.toString());
    });
  }

  write(writes: readonly Write[], { flush = false }: { flush?: boolean } = {}): void {
    this.#guarded(() => {
      const db = this.#db;
      try {
        // Rewriting the version makes sure that there is a commit to sync, which carries all earlier ones with it.
        db.exec(
          flush ? `PRAGMA store.synchronous = FULL; BEGIN; PRAGMA store.user_version = ${FORMAT_VERSION}` : "BEGIN",
        );
        for (const [key, value] of writes) {
          if (value === undefined) this.#statements.delete.run([key]);
          else this.#statements.put.run([key, view(this.#protection.seal(key, value))]);
        }
        db.exec("COMMIT");
      } finally {
        if (db.inTransaction) db.exec("ROLLBACK");
        if (flush) db.exec("PRAGMA store.synchronous = NORMAL");
        this.#cleanSoon();
      }
    });
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    clearTimeout(this.#cleaning?.timer);
    try {
      try {
        emptyJournal(this.#db);
        zeroUnusedSpace(this.#db);
        emptyJournal(this.#db);
      } finally {
        release(this.#db);
      }
    } catch (error) {
      throw storageError(this.#file, error);
    }
  }

  #guarded<T>(work: () => T): T {
    if (this.#closed) throw storeClosed();
    try {
      return work();
    } catch (error) {
      throw storageError(this.#file, error);
    }
  }

  #unseal(key: string, sealed: Buffer | null): Uint8Array {
    const value = sealed && this.#protection.open(key, sealed);
    if (!value) throw damaged(this.#file);
    return value;
  }

  #cleanSoon(): void {
    const now = performance.now();
    this.#cleaning ??= { timer: setTimeout(() => this.#clean(), QUIET_MS).unref(), latest: now + MAX_JOURNAL_AGE_MS };
    if (now < this.#cleaning.latest) this.#cleaning.timer.refresh();
  }

  #clean(): void {
    this.#cleaning = undefined;
    try {
      emptyJournal(this.#db);
    } catch {
      // On a full disk the journal stays as it is and loses nothing. `close` tries again, and reports.
    }
  }
}

function sqlLimit(limit = Infinity): number {
  return limit === Infinity ? -1 : Math.max(0, limit);
}
