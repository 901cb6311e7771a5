// The format of the store's SQLite file.
import { join, resolve } from "node:path";
import type { SqliteFile } from "../sqlite/open.js";

const SCHEMA = `
  CREATE TABLE file.header (value BLOB NOT NULL);
  CREATE TABLE file.entries (key TEXT NOT NULL UNIQUE, value BLOB NOT NULL)`;

const SETTINGS = `
  PRAGMA file.synchronous = NORMAL;
  PRAGMA file.secure_delete = ON;
  PRAGMA file.cache_size = -8192;
  PRAGMA wal_autocheckpoint = 512`;

export function storeFile(dataDir: string): SqliteFile {
  return {
    path: join(resolve(dataDir), "agent.db"),
    title: "The store",
    rival: "another agent. Close that one, or give each its own dataDir.",
    // "CNVA"
    applicationId: 0x434e5641,
    version: 1,
    pageBytes: 4096,
    schema: SCHEMA,
    settings: SETTINGS,
  };
}
