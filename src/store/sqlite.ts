import { backoffMs, sleep } from "../core/async.js";
import { view } from "../core/bytes.js";
import { hasCode } from "../core/errors.js";
import { type Connection, release, type Statement, scalar, transaction } from "../sqlite/connection.js";
import { damaged, explain, subjectOf } from "../sqlite/failures.js";
import { openFile, type SqliteFile } from "../sqlite/open.js";
import { keyRange, storeClosed } from "./common.js";
import { emptyJournal, zeroUnusedSpace } from "./erase.js";
import { storeFile } from "./file.js";
import { newProtection, type Protection, recallProtection } from "./protection.js";
import type { Store, Write } from "./store.js";

/** The journal is emptied once writing has paused for this long, and under steady writing at the longer interval. */
const QUIET_MS = 1000;
const MAX_JOURNAL_AGE_MS = 60_000;
const LOCK_ATTEMPTS = 4;

const KEY = "CAST(key AS BLOB)";
const VALUE = "CAST(value AS BLOB)";
const RANGE = "FROM entries WHERE key >= ? AND key < ? ORDER BY key";

export async function openSqliteStore(dataDir: string, passphrase: string | undefined): Promise<Store> {
  const file = storeFile(dataDir);
  const db = await acquire(file);
  try {
    if (scalar(db, "SELECT quick_check = 'ok' FROM pragma_quick_check(1, 'file')") !== 1) throw damaged(file);
    return new SqliteStore(db, file, ...(await protectionOf(db, file, passphrase)));
  } catch (error) {
    release(db);
    throw explain(file, error);
  }
}

/** Two that start at the same instant can each block the other, so each tries a few times. */
async function acquire(file: SqliteFile): Promise<Connection> {
  for (let attempt = 1; ; attempt++) {
    try {
      return openFile(file);
    } catch (error) {
      if (!hasCode(error, "locked") || attempt === LOCK_ATTEMPTS) throw error;
    }
    await sleep(backoffMs(attempt, 10));
  }
}

/** For a store that has never been written to, this gives the header that it is yet to get. */
async function protectionOf(
  db: Connection,
  file: SqliteFile,
  passphrase: string | undefined,
): Promise<[Protection, newHeader?: Uint8Array]> {
  const stored = scalar(db, `SELECT ${VALUE} FROM header`) as Buffer | undefined;
  if (stored) {
    const protection = await recallProtection(stored, passphrase, subjectOf(file));
    if (protection) return [protection];
  }
  if (stored || scalar(db, "SELECT 1 FROM entries LIMIT 1")) throw damaged(file);
  return newProtection(passphrase);
}

class SqliteStore implements Store {
  readonly persistent = true;
  readonly #db: Connection;
  readonly #file: SqliteFile;
  readonly #protection: Protection;
  readonly #statements: Record<"get" | "scan" | "keys" | "keysReversed" | "put" | "delete", Statement>;
  /** Stored with the first write, so that a start which fails before it leaves the folder free for any passphrase. */
  #newHeader: Uint8Array | undefined;
  #cleaning: { timer: NodeJS.Timeout; latest: number } | undefined;
  #closed = false;

  constructor(db: Connection, file: SqliteFile, protection: Protection, newHeader?: Uint8Array) {
    this.#db = db;
    this.#file = file;
    this.#protection = protection;
    this.#newHeader = newHeader;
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
        if (flush) db.exec("PRAGMA file.synchronous = FULL");
        transaction(db, () => {
          // Rewriting the version makes sure that there is a commit to sync, which carries all earlier ones with it.
          if (flush) db.exec(`PRAGMA file.user_version = ${this.#file.version}`);
          if (this.#newHeader) db.prepare("INSERT INTO header VALUES (?)").run([view(this.#newHeader)]);
          for (const [key, value] of writes) {
            if (value === undefined) this.#statements.delete.run([key]);
            else this.#statements.put.run([key, view(this.#protection.seal(key, value))]);
          }
        });
        this.#newHeader = undefined;
      } finally {
        if (flush) db.exec("PRAGMA file.synchronous = NORMAL");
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
      throw explain(this.#file, error);
    }
  }

  #guarded<T>(work: () => T): T {
    if (this.#closed) throw storeClosed();
    try {
      return work();
    } catch (error) {
      throw explain(this.#file, error);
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
