import { ConclaveError } from "../core/errors.js";
import { quoted } from "../core/text.js";

/** SQLite's primary result codes. */
const SQLITE = { error: 1, busy: 5, corrupt: 11, full: 13, notADatabase: 26 };

export function subjectOf(file: string): string {
  return `The store ${quoted(file, 1000)}`;
}

export function damaged(file: string, cause?: unknown): ConclaveError {
  const message = `${subjectOf(file)} is damaged. Restore its folder from a backup, or start afresh in a new one.`;
  return new ConclaveError("storage", message, { cause });
}

/** Explains an error of SQLite or of the file system. */
export function storageError(file: string, cause: unknown): ConclaveError {
  if (cause instanceof ConclaveError) return cause;
  const { code, rawCode = 0 } = cause as { code?: string; rawCode?: number };
  const result = rawCode & 0xff;
  if (result === SQLITE.busy) {
    const message = `${subjectOf(file)} is in use by another agent. Close that one, or give each its own dataDir.`;
    return new ConclaveError("locked", message, { cause });
  }
  // Our statements are fixed, so a plain error means that the tables are not what they were.
  if ([SQLITE.corrupt, SQLITE.notADatabase, SQLITE.error].includes(result)) return damaged(file, cause);
  const problem =
    result === SQLITE.full || code === "ENOSPC" || code === "EDQUOT"
      ? "cannot be written because the disk is full. Free some space."
      : `cannot be read or written (${code ?? "unknown error"}). Check the path, its permissions and the disk's free space.`;
  return new ConclaveError("storage", `${subjectOf(file)} ${problem}`, { cause });
}
