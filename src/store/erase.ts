// `secure_delete` zeroes a value where it lies when it is deleted. These two steps reach its other copies.
import { type Connection, scalar } from "./database.js";

/** Older versions of each page stay in the journal until it is emptied. */
export function emptyJournal(db: Connection): void {
  scalar(db, "PRAGMA store.wal_checkpoint(TRUNCATE)");
}

/**
 * When SQLite rebalances a table it leaves copies of the rows that it moved in the unused middle of their old page.
 * VACUUM would drop them too, but rewrites the whole store and needs as much space again.
 *
 * A table's leaf page begins with 0x0d, has its cell count at byte 3 and the start of its content at byte 5, and its
 * two-byte cell pointers follow an eight-byte header (SQLite's "Database File Format", B-tree Pages). Other pages begin
 * with another type or with a page number, which reaches 0x0d000000 only past 800 GB.
 */
export function zeroUnusedSpace(db: Connection): void {
  const leaves = db.prepare("SELECT pgno, data FROM sqlite_dbpage('store') WHERE substr(data, 1, 1) = x'0d'").raw();
  const replace = db.prepare("UPDATE sqlite_dbpage SET data = ? WHERE schema = 'store' AND pgno = ?");
  const zeros = Buffer.alloc(scalar(db, "PRAGMA store.page_size") as number);
  for (const [number, page] of leaves.iterate([]) as Iterable<[number, Buffer]>) {
    const unused = page.subarray(8 + 2 * page.readUInt16BE(3), page.readUInt16BE(5));
    if (unused.equals(zeros.subarray(0, unused.length))) continue;
    unused.fill(0);
    replace.run([page, number]);
  }
}
