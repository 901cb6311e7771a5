import { ConclaveError } from "./errors.js";
import { isName } from "./names.js";
import { quoted } from "./text.js";

/** Taking each literal at its first place is always right, so nothing is ever tried twice. */
export function matchesPart(pattern: string, part: string): boolean {
  const [first = "", ...rest] = pattern.split("*");
  const last = rest.pop();
  if (last === undefined) return part === first;
  if (!part.startsWith(first)) return false;
  let position = first.length;
  for (const literal of rest) {
    const found = part.indexOf(literal, position);
    if (found < 0) return false;
    position = found + literal.length;
  }
  return part.length - last.length >= position && part.endsWith(last);
}

/**
 * Whether a name, or other text with slashes between its parts, fits a pattern. `*` stands for any characters within
 * one part. A last part that is only `*` covers all deeper parts too, so `acme/*` fits `acme/team/alice`.
 */
export function matchesPattern(pattern: string, name: string): boolean {
  const patterns = pattern.split("/");
  const parts = name.split("/");
  if (patterns.at(-1) === "*" ? parts.length < patterns.length : parts.length !== patterns.length) return false;
  return patterns.every((each, index) => matchesPart(each, parts[index] as string));
}

/** Checks a name pattern that a user gave, and returns it in NFC. */
export function checkPattern(pattern: unknown, what = "name pattern"): string {
  if (typeof pattern !== "string") {
    throw new ConclaveError("invalid_argument", `The ${what} must be a string such as "acme/team/*".`);
  }
  const normal = pattern.normalize("NFC");
  const parts = normal.split("/");
  while (parts.length < 3 && parts.at(-1) === "*") parts.push("*");
  if (isName(parts.join("/"))) return normal;
  throw new ConclaveError(
    "invalid_argument",
    `The ${what} ${quoted(pattern)} fits no name. Write three parts or end in /*, as in "acme/*/bot-*" or "acme/*".`,
  );
}
