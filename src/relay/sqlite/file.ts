// Opens the relay's SQLite file as its only user, and explains what goes wrong with it.
import { existsSync, mkdirSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import Database from "libsql";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";

const FORMAT_VERSION = 1;
/** "CNVR": tells a relay's log from any other SQLite file. */
const APPLICATION_ID = 0x434e5652;
const SQLITE = { error: 1, busy: 5, corrupt: 11, full: 13, notADatabase: 26 };

// Nothing is kept per topic, and an account goes with its last record, so what has expired leaves no row behind.
const SCHEMA = `
  PRAGMA log.page_size = 8192;
  BEGIN;
  PRAGMA log.application_id = ${APPLICATION_ID};
  PRAGMA log.user_version = ${FORMAT_VERSION};
  CREATE TABLE log.records (
    position INTEGER PRIMARY KEY, topic BLOB NOT NULL, owner BLOB NOT NULL,
    stored_at_ms INTEGER NOT NULL, weight INTEGER NOT NULL, data BLOB NOT NULL);
  CREATE INDEX log.by_topic ON records (topic, position, weight);
  CREATE TABLE log.accounts (owner BLOB PRIMARY KEY, weight INTEGER NOT NULL) WITHOUT ROWID;
  CREATE TABLE log.watermark (expired_through INTEGER NOT NULL);
  INSERT INTO log.watermark VALUES (0);
  COMMIT;`;

const SETTINGS = `
  PRAGMA log.journal_mode = WAL;
  PRAGMA log.synchronous = FULL;
  PRAGMA fullfsync = ON;
  PRAGMA log.secure_delete = FAST;
  PRAGMA log.cache_size = -16384;
  PRAGMA log.journal_size_limit = 67108864;
  PRAGMA wal_autocheckpoint = 2048;`;

const DAMAGED = "is damaged, or is no relay's log. Restore its folder from a backup, or start afresh in a new one.";

function fileError(code: ConclaveError["code"], file: string, problem: string, cause?: unknown): ConclaveError {
  return new ConclaveError(code, `The relay's log ${quoted(file, 300)} ${problem}`, { cause });
}

export function explain(file: string, cause: unknown): ConclaveError {
  if (cause instanceof ConclaveError) return cause;
  const { code, rawCode = 0 } = cause as { code?: string; rawCode?: number };
  switch (rawCode & 0xff) {
    case SQLITE.busy:
      return fileError("locked", file, "is in use by another relay. Stop that one, or use another folder.", cause);
    case SQLITE.full:
      return fileError("storage", file, "cannot grow, because the disk is full. Free some space.", cause);
    case SQLITE.error:
    case SQLITE.corrupt:
    case SQLITE.notADatabase:
      return fileError("storage", file, DAMAGED, cause);
    default: {
      const advice = "Check the path, its permissions and the disk's free space.";
      return fileError("storage", file, `cannot be read or written (${code ?? "unknown error"}). ${advice}`, cause);
    }
  }
}

function createIfMissing(file: string): void {
  mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
  const exists = existsSync(file);
  // SQLite would delete a journal whose main file is empty, and with it what could still be saved.
  if (existsSync(`${file}-wal`) && (!exists || statSync(file).size === 0)) throw fileError("storage", file, DAMAGED);
  // Journals take this file's mode. An existing file is not touched: closing it would drop this process's lock.
  if (!exists) writeFileSync(file, "", { mode: 0o600, flag: "a" });
}

function checkFormat(db: Database.Database, file: string): void {
  const pragma = (name: string): unknown => (db.prepare(`PRAGMA log.${name}`).raw().all([]) as unknown[][])[0]?.[0];
  if (pragma("page_count") === 0) db.exec(SCHEMA);
  if (pragma("application_id") !== APPLICATION_ID) throw fileError("storage", file, DAMAGED);
  const version = pragma("user_version");
  if (version === FORMAT_VERSION) return;
  throw fileError("unsupported_version", file, `has format ${version}, which a newer release wrote. Upgrade Conclave.`);
}

/**
 * The file is attached to an empty database, because libsql's `close` keeps a file locked until its statements are
 * garbage-collected, whereas detaching frees it at once. The lock is the system's, and so ends with the process.
 */
export function openFile(file: string): Database.Database {
  const db = new Database(":memory:");
  try {
    createIfMissing(file);
    db.exec(`PRAGMA locking_mode = EXCLUSIVE; ATTACH '${file.replaceAll("'", "''")}' AS log`);
    checkFormat(db, file);
    db.exec(SETTINGS);
    db.exec("BEGIN IMMEDIATE; COMMIT");
    return db;
  } catch (error) {
    closeFile(db);
    throw explain(file, error);
  }
}

export function closeFile(db: Database.Database): void {
  try {
    if (db.inTransaction) db.exec("ROLLBACK");
    db.exec("DETACH log");
  } catch {
    // It was never attached. Every commit is synced, so closing has nothing left to lose.
  }
  db.close();
}
