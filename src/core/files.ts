import { readFileSync } from "node:fs";
import { ConclaveError } from "./errors.js";
import { decodeText, quoted } from "./text.js";

/** Reads a user's text file, such as a key or a token. `what` names it in errors: "certificate file". */
export function readTextFile(path: string, what: string): string {
  const subject = `The ${what} ${quoted(path, 300)}`;
  let bytes: Uint8Array;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    // The error quotes the path, which may be the secret itself, so it is no cause to attach.
    const reason = (error as NodeJS.ErrnoException).code ?? "unknown error";
    throw new ConclaveError("invalid_argument", `${subject} cannot be read (${reason}). Check the path.`);
  }
  return decodeText(bytes, subject);
}
