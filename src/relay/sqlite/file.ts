// The format of the relay's SQLite file.
import type { SqliteFile } from "../../sqlite/open.js";

// Nothing is kept per topic, and an account goes with its last record, so what has expired leaves no row behind.
const SCHEMA = `
  CREATE TABLE file.records (
    position INTEGER PRIMARY KEY, topic BLOB NOT NULL, owner BLOB NOT NULL,
    stored_at_ms INTEGER NOT NULL, weight INTEGER NOT NULL, data BLOB NOT NULL);
  CREATE INDEX file.by_topic ON records (topic, position, weight);
  CREATE TABLE file.accounts (owner BLOB PRIMARY KEY, weight INTEGER NOT NULL) WITHOUT ROWID;
  CREATE TABLE file.watermark (expired_through INTEGER NOT NULL);
  INSERT INTO file.watermark VALUES (0)`;

const SETTINGS = `
  PRAGMA file.synchronous = FULL;
  PRAGMA file.secure_delete = FAST;
  PRAGMA file.cache_size = -16384;
  PRAGMA file.journal_size_limit = 67108864;
  PRAGMA wal_autocheckpoint = 2048`;

export function logFile(path: string): SqliteFile {
  return {
    path,
    title: "The relay's log",
    rival: "another relay. Stop that one, or use another folder.",
    // "CNVR"
    applicationId: 0x434e5652,
    version: 1,
    pageBytes: 8192,
    schema: SCHEMA,
    settings: SETTINGS,
  };
}
