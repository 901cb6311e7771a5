// `secure_delete` zeroes a value where it lies when it is deleted. These two steps reach its other copies.
import { type Connection, scalar } from "../sqlite/connection.js";

/** Older versions of each page stay in the journal until it is emptied. */
export function emptyJournal(db: Connection): void {
  scalar(db, "PRAGMA file.wal_checkpoint(TRUNCATE)");
}

/**
 * When SQLite rebalances a table it leaves copies of the rows that it moved in the unused middle of their old page.
 * VACUUM would drop them too, but rewrites the whole store and needs as much space again.
 *
 * A table's page begins with 0x0d if it is a leaf and otherwise 0x05. It has its cell count at byte 3 and the start of
 * its content at byte 5, and its two-byte cell pointers follow a header of 8 or 12 bytes (SQLite's "Database File
 * Format", B-tree Pages). Other pages begin with another type or with a page number, which reaches 0x05000000 only past
 * 300 GB.
 */
export function zeroUnusedSpace(db: Connection): void {
  const pages = db.prepare("SELECT pgno, data FROM sqlite_dbpage('file') WHERE substr(data, 1, 1) IN (x'0d', x'05')");
  const zeros = Buffer.alloc(scalar(db, "PRAGMA file.page_size") as number);
  const stained: number[] = [];
  for (const [number, page] of pages.raw().iterate([]) as Iterable<[number, Buffer]>) {
    const unused = unusedPart(page);
    if (!unused.equals(zeros.subarray(0, unused.length))) stained.push(number);
  }
  // Not inside that loop: a write that failed would leave its statement running, and with that the file locked.
  const read = db.prepare("SELECT data FROM sqlite_dbpage('file') WHERE pgno = ?").raw();
  const replace = db.prepare("UPDATE sqlite_dbpage SET data = ? WHERE schema = 'file' AND pgno = ?");
  for (const number of stained) {
    const [[page]] = read.all([number]) as [[Buffer]];
    unusedPart(page).fill(0);
    replace.run([page, number]);
  }
}

function unusedPart(page: Buffer): Buffer {
  return page.subarray((page[0] === 0x0d ? 8 : 12) + 2 * page.readUInt16BE(3), page.readUInt16BE(5));
}
