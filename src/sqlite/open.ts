// Creates a SQLite file, checks its format, and opens it as its only user.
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
import { basename, dirname } from "node:path";
import { ConclaveError } from "../core/errors.js";
import { attach, type Connection, release, transaction } from "./connection.js";
import { damaged, explain, type NamedFile, subjectOf } from "./failures.js";
import { peekStamps, type Stamp, stampOf } from "./stamp.js";

export interface SqliteFile extends NamedFile, Stamp {
  readonly pageBytes: number;
  /** The statements that fill a new file. */
  readonly schema: string;
  /** The pragmas to set at each open. */
  readonly settings: string;
}

/**
 * Throws `locked`, `storage` or `unsupported_version`; the last leaves the folder exactly as it was. The lock is the
 * operating system's, and so ends with the process.
 */
export function openFile(file: SqliteFile): Connection {
  let db: Connection | undefined;
  try {
    createIfMissing(file);
    for (const stamp of peekStamps(file.path)) refuseNewer(file, stamp);
    db = attach(file.path);
    const stamp = stampOf(db);
    refuseNewer(file, stamp);
    if (stamp.applicationId !== file.applicationId || stamp.version !== file.version) throw damaged(file);
    keepPrivate(file.path);
    // A backup made with VACUUM INTO comes back in another journal mode. The transaction shows that we can write.
    db.exec(`PRAGMA file.journal_mode = WAL; PRAGMA fullfsync = ON; ${file.settings}; BEGIN IMMEDIATE; COMMIT`);
    return db;
  } catch (error) {
    if (db) release(db);
    throw explain(file, error);
  }
}

function refuseNewer(file: SqliteFile, { applicationId, version }: Stamp): void {
  if (applicationId !== file.applicationId || version <= file.version) return;
  throw new ConclaveError(
    "unsupported_version",
    `${subjectOf(file)} has format ${version}, and this release reads format ${file.version}. Upgrade agent-conclave.`,
  );
}

/** Never opens an existing file: closing any descriptor of it would drop a lock that this process holds. */
function createIfMissing(file: SqliteFile): void {
  mkdirSync(dirname(file.path), { recursive: true, mode: 0o700 });
  // SQLite would delete a journal whose file is missing or empty, and with it what could still be saved.
  const hadJournal = existsSync(`${file.path}-wal`);
  if (!existsSync(file.path)) {
    if (hadJournal) throw damaged(file);
    create(file);
  }
  if (statSync(file.path).size === 0) throw damaged(file);
}

/** The file appears whole or not at all, so an empty one is known to be damaged and is never taken for a new one. */
function create({ path, pageBytes, applicationId, version, schema }: SqliteFile): void {
  const draft = `${path}.${randomUUID()}`;
  try {
    // SQLite gives its journals the mode of the main file.
    writeFileSync(draft, "", { mode: 0o600, flag: "wx" });
    const db = attach(draft);
    try {
      db.exec(`PRAGMA file.page_size = ${pageBytes}`);
      const stamp = `PRAGMA file.application_id = ${applicationId}; PRAGMA file.user_version = ${version}`;
      transaction(db, () => db.exec(`${stamp}; ${schema}`));
      db.exec("PRAGMA file.journal_mode = WAL");
    } finally {
      release(db);
    }
    try {
      linkSync(draft, path);
    } catch {
      // Either another process was first, or this file system has no links.
      if (!existsSync(path)) renameSync(draft, path);
    }
  } finally {
    rmSync(draft, { force: true });
  }
}

function keepPrivate(path: string): void {
  const folder = dirname(path);
  // A folder that holds other things too is not ours to close off.
  if (readdirSync(folder).every((name) => name.startsWith(basename(path)))) restrict(folder, 0o700);
  restrict(path, 0o600);
  restrict(`${path}-wal`, 0o600);
}

function restrict(path: string, mode: number): void {
  try {
    if (statSync(path).mode & 0o077) chmodSync(path, mode);
  } catch {
    // It is absent, or a mounted volume that belongs to someone else.
  }
}
