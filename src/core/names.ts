import { ConclaveError } from "./errors.js";
import { MAX_NAME_PART_BYTES } from "./limits.js";
import { quoted } from "./text.js";

/** White space, controls, invisible formatting (bidirectional marks among it) and lone surrogates. */
const FORBIDDEN = /[\p{White_Space}\p{Cc}\p{Cf}\p{Cs}]/u;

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
  return flawOf(name) === undefined && name === name.normalize("NFC");
}
