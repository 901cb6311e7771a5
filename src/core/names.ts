import { ConclaveError } from "./errors.js";
import { MAX_NAME_PART_BYTES } from "./limits.js";
import { quoted } from "./text.js";

/**
 * White space, controls, invisible formatting (bidirectional marks among it) and lone surrogates. The formatting
 * characters are Unicode 17's category Cf, spelled out because that category grows with Node's version.
 */
const FORBIDDEN =
  /[\p{White_Space}\p{Cc}\p{Cs}\xad\u0600-\u0605\u061c\u06dd\u070f\u0890\u0891\u08e2\u180e\u200b-\u200f\u202a-\u202e\u2060-\u2064\u2066-\u206f\ufeff\ufff9-\ufffb\u{110bd}\u{110cd}\u{13430}-\u{1343f}\u{1bca0}-\u{1bca3}\u{1d173}-\u{1d17a}\u{e0001}\u{e0020}-\u{e007f}]/u;

function flawOf(name: string): string | undefined {
  const parts = name.split("/", 4);
  if (parts.length !== 3) return "it needs three parts, as in org/namespace/app";
  if (parts.some((part) => part === "" || Buffer.byteLength(part) > MAX_NAME_PART_BYTES)) {
    return `each part needs 1 to ${MAX_NAME_PART_BYTES} bytes`;
  }
  return FORBIDDEN.test(name) ? "it may hold no white space, control or bidirectional characters" : undefined;
}

/** Checks a name that a user gave, and returns it in NFC. */
export function parseName(name: unknown, what = "name"): string {
  if (typeof name !== "string") {
    throw new ConclaveError("invalid_argument", `The ${what} must be a string such as "org/namespace/app".`);
  }
  const normal = name.normalize("NFC");
  const flaw = flawOf(normal);
  if (flaw) throw new ConclaveError("invalid_argument", `The ${what} ${quoted(name)} is not valid: ${flaw}.`);
  return normal;
}

/** Whether a name from the wire is valid as it stands. */
export function isName(name: string): boolean {
  return isRosterName(name) && name === name.normalize("NFC");
}

/**
 * The part of `isName` on which all members agree. What counts as NFC depends on the Unicode version of each one's
 * Node, so that is for the admitting moderator alone to check.
 */
export function isRosterName(name: string): boolean {
  return flawOf(name) === undefined;
}
