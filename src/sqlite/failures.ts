import { ConclaveError } from "../core/errors.js";
import { quoted } from "../core/text.js";

/** SQLite's primary result codes. */
const SQLITE = { error: 1, busy: 5, corrupt: 11, full: 13, notADatabase: 26 };

/** A file, as errors speak of it. */
export interface NamedFile {
  /** Absolute. */
  readonly path: string;
  /** Such as "The store". */
  readonly title: string;
  /** Who else may hold the file, and what to do then. */
  readonly rival: string;
}

export function subjectOf({ title, path }: NamedFile): string {
  return `${title} ${quoted(path, 1000)}`;
}

export function damaged(file: NamedFile, cause?: unknown): ConclaveError {
  const advice = "Restore its folder from a backup, or start afresh in a new one.";
  return new ConclaveError("storage", `${subjectOf(file)} is damaged, or is another kind of file. ${advice}`, {
    cause,
  });
}

/** Explains an error of SQLite or of the file system, as `locked` or `storage`. */
export function explain(file: NamedFile, cause: unknown): ConclaveError {
  if (cause instanceof ConclaveError) return cause;
  const { code, rawCode = 0 } = cause as { code?: string; rawCode?: number };
  const result = rawCode & 0xff;
  if (result === SQLITE.busy) {
    return new ConclaveError("locked", `${subjectOf(file)} is in use by ${file.rival}`, { cause });
  }
  // Our statements are fixed, so a plain error means that the tables are not what they were.
  if ([SQLITE.corrupt, SQLITE.notADatabase, SQLITE.error].includes(result)) return damaged(file, cause);
  const problem =
    result === SQLITE.full || code === "ENOSPC" || code === "EDQUOT"
      ? "cannot be written because the disk is full. Free some space."
      : `cannot be read or written (${code ?? "unknown error"}). Check the path, its permissions and the disk's free space.`;
  return new ConclaveError("storage", `${subjectOf(file)} ${problem}`, { cause });
}
