// Reads what kind of file this is without changing it. Opening it in the ordinary way would create a journal, or fold
// the journal that a killed process left into the file.
import { closeSync, openSync, readSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { attach, type Connection, release, scalar } from "./connection.js";

/** The two fields of SQLite's header that belong to the application. */
export interface Stamp {
  readonly applicationId: number;
  readonly version: number;
}

export function stampOf(db: Connection): Stamp {
  return {
    applicationId: scalar(db, "PRAGMA file.application_id") as number,
    version: scalar(db, "PRAGMA file.user_version") as number,
  };
}

/** The stamps in the file and in its journal. What cannot be read gives none, for the ordinary open to explain. */
export function peekStamps(path: string): Stamp[] {
  return [stampInFile, stampsInJournal].flatMap((read) => {
    try {
      return read(path);
    } catch {
      return [];
    }
  });
}

/** Through SQLite, because closing a descriptor of our own would drop a lock that this process holds on the file. */
function stampInFile(path: string): Stamp[] {
  // The pragma lets it pass over a schema that it cannot parse.
  const db = attach(`${pathToFileURL(path).href}?immutable=1`, "writable_schema = ON");
  try {
    return [stampOf(db)];
  } finally {
    release(db);
  }
}

/**
 * From each copy of page 1, committed or not (SQLite's "Database File Format", The Write-Ahead Log). The journal's
 * header has the page size at byte 8 and the salts at 16. Each frame has its page number at 0, the salts at 8 and its
 * page at 24; other salts mark what is left of an earlier use. Page 1 has the version at 60 and the application at 68.
 */
function stampsInJournal(path: string): Stamp[] {
  const journal = openSync(`${path}-wal`, "r");
  try {
    const header = Buffer.alloc(32);
    const frame = Buffer.alloc(24 + 72);
    const fill = (bytes: Buffer, at: number): boolean => readSync(journal, bytes, 0, bytes.length, at) === bytes.length;
    const stamps: Stamp[] = [];
    if (!fill(header, 0)) return stamps;
    for (let at = header.length; fill(frame, at); at += 24 + header.readUInt32BE(8)) {
      if (!frame.subarray(8, 16).equals(header.subarray(16, 24)) || header.readUInt32BE(8) === 0) break;
      if (frame.readUInt32BE(0) !== 1) continue;
      stamps.push({ version: frame.readInt32BE(24 + 60), applicationId: frame.readInt32BE(24 + 68) });
    }
    return stamps;
  } finally {
    closeSync(journal);
  }
}
