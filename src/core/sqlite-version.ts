import { existsSync } from "node:fs";
import { pathToFileURL } from "node:url";
import Database from "libsql";

/**
 * The `user_version` of a SQLite file that has a journal beside it, and otherwise 0. An ordinary open would merge that
 * journal into the file, even where the format then turns out to be a newer one. SQLite does the reading, because
 * closing a descriptor of our own would drop any lock that this process holds on the file.
 */
export function versionBeforeRecovery(file: string, applicationId: number): number {
  if (!existsSync(`${file}-wal`)) return 0;
  const db = new Database(":memory:");
  const pragma = (name: string): unknown => (db.prepare(`PRAGMA f.${name}`).raw().all([]) as unknown[][])[0]?.[0];
  try {
    db.exec(`ATTACH '${pathToFileURL(file).href.replaceAll("'", "''")}?immutable=1' AS f`);
    try {
      return pragma("application_id") === applicationId ? Number(pragma("user_version")) : 0;
    } finally {
      db.exec("DETACH f");
    }
  } catch {
    // The file may make sense only with its journal. The ordinary open decides.
    return 0;
  } finally {
    db.close();
  }
}
