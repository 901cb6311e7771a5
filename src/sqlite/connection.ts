// A connection to one SQLite file, whose schema is called `file`.
//
// libsql aborts the process, where one would expect an exception, on text that is not UTF-8 and on a lone Buffer as a
// statement's argument. So cast columns to blobs, since a damaged file may hold anything, and bind arrays.
import Database from "libsql";

export type Connection = Database.Database;
export type Statement = Database.Statement;

/**
 * libsql's `close` leaves a file open, and locked, until its statements are garbage-collected. Detaching closes it at
 * once, so the file is attached to an empty database rather than opened. `pragma` is set before the file is read.
 */
export function attach(location: string, pragma = "locking_mode = EXCLUSIVE"): Connection {
  const db = new Database(":memory:");
  try {
    db.exec(`PRAGMA ${pragma}; ATTACH '${location.replaceAll("'", "''")}' AS file`);
    return db;
  } catch (error) {
    db.close();
    throw error;
  }
}

/** Closes the file and gives up its lock. Every statement must have run to its end. */
export function release(db: Connection): void {
  try {
    db.exec("DETACH file");
  } finally {
    db.close();
  }
}

/** The first column of the first row. */
export function scalar(db: Connection, sql: string): unknown {
  return (db.prepare(sql).raw().all([]) as unknown[][])[0]?.[0];
}

/** Unlike libsql's own, this keeps the first error when SQLite has rolled back by itself, as on a full disk. */
export function transaction(db: Connection, work: () => void): void {
  db.exec("BEGIN");
  try {
    work();
    db.exec("COMMIT");
  } finally {
    if (db.inTransaction) db.exec("ROLLBACK");
  }
}
