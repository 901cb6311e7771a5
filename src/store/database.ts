// Creates, locks, cleans and releases the store's SQLite file.
import { randomUUID } from "node:crypto";
import {
  chmodSync,
  existsSync,
  linkSync,
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { basename, dirname, join } from "node:path";
import Database from "libsql";
import { backoffMs, sleep } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import { damaged, storageError, subjectOf } from "./failures.js";

export type Connection = Database.Database;

export const FORMAT_VERSION = 1;
/** "CNVA": tells an agent's store from any other SQLite file. */
const APPLICATION_ID = 0x434e5641;
const LOCK_ATTEMPTS = 4;

const SCHEMA = `
  PRAGMA store.application_id = ${APPLICATION_ID};
  PRAGMA store.user_version = ${FORMAT_VERSION};
  CREATE TABLE store.header (value BLOB NOT NULL);
  CREATE TABLE store.entries (key TEXT NOT NULL UNIQUE, value BLOB NOT NULL);
  PRAGMA store.journal_mode = WAL;`;

const SETTINGS = `
  PRAGMA store.synchronous = NORMAL;
  PRAGMA store.secure_delete = ON;
  PRAGMA store.cache_size = -8192;
  PRAGMA wal_autocheckpoint = 512;
  PRAGMA fullfsync = ON;`;

/** The first column of the first row. */
export function scalar(db: Connection, sql: string): unknown {
  return (db.prepare(sql).raw().all([]) as unknown[][])[0]?.[0];
}

/**
 * libsql's `close` leaves a file open, and locked, until its statements are garbage-collected. Detaching closes it at
 * once, so the file is attached to an empty database rather than opened. The lock is the operating system's and so ends
 * with the process.
 */
function attach(file: string): Connection {
  const db = new Database(":memory:");
  try {
    db.exec("PRAGMA locking_mode = EXCLUSIVE");
    db.exec(`ATTACH '${file.replaceAll("'", "''")}' AS store`);
    return db;
  } catch (error) {
    db.close();
    throw error;
  }
}

export function release(db: Connection): void {
  try {
    db.exec("DETACH store");
  } finally {
    db.close();
  }
}

/** The file appears whole or not at all, so an empty one is known to be damaged and is never taken for a new agent. */
function create(file: string): void {
  const draft = `${file}.${randomUUID()}`;
  try {
    // SQLite gives its journals the mode of the main file.
    writeFileSync(draft, "", { mode: 0o600, flag: "wx" });
    const db = attach(draft);
    try {
      db.exec(SCHEMA);
    } finally {
      release(db);
    }
    try {
      linkSync(draft, file);
    } catch {
      // Either another process was first, or this file system has no links.
      if (!existsSync(file)) renameSync(draft, file);
    }
  } finally {
    rmSync(draft, { force: true });
  }
}

/** Never opens an existing file: closing any descriptor of it would drop a lock that this process holds. */
function prepareFiles(file: string): void {
  const folder = dirname(file);
  const journal = `${file}-wal`;
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const hadJournal = existsSync(journal);
  if (!existsSync(file)) {
    if (hadJournal) throw damaged(file);
    create(file);
  }
  if (statSync(file).size === 0) throw damaged(file);
  // A folder that holds other things too is not ours to close off.
  if (readdirSync(folder).every((name) => name.startsWith(basename(file)))) restrict(folder, 0o700);
  restrict(file, 0o600);
  restrict(journal, 0o600);
}

function restrict(path: string, mode: number): void {
  try {
    if (statSync(path).mode & 0o077) chmodSync(path, mode);
  } catch {
    // It is absent, or a mounted volume that belongs to someone else.
  }
}

function check(db: Connection, file: string): void {
  if (scalar(db, "PRAGMA store.application_id") !== APPLICATION_ID) throw damaged(file);
  const version = scalar(db, "PRAGMA store.user_version") as number;
  if (version > FORMAT_VERSION) {
    throw new ConclaveError(
      "unsupported_version",
      `${subjectOf(file)} has format ${version}, and this release reads format ${FORMAT_VERSION}. Upgrade agent-conclave.`,
    );
  }
  if (version !== FORMAT_VERSION || scalar(db, "PRAGMA store.quick_check(1)") !== "ok") throw damaged(file);
}

export function storeFile(folder: string): string {
  return join(folder, "agent.db");
}

/** Opens the file as its only user, creating it if need be. */
export async function acquire(file: string): Promise<Connection> {
  for (let attempt = 1; ; attempt++) {
    let db: Connection | undefined;
    try {
      prepareFiles(file);
      db = attach(file);
      check(db, file);
      db.exec(SETTINGS);
      return db;
    } catch (cause) {
      if (db) release(db);
      const error = storageError(file, cause);
      if (error.code !== "locked" || attempt === LOCK_ATTEMPTS) throw error;
    }
    // Two that start at the same instant can each block the other.
    await sleep(backoffMs(attempt, 10));
  }
}
