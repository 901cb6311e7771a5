import { ConclaveError } from "./errors.js";

const UNSAFE = /[\p{Cc}\p{Cs}\p{Bidi_Control}\u2028\u2029]/gu;

/** Other people's text with each control and bidirectional character spelled out, safe for a terminal or log. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** A token, an API key, a JWT or a PEM file's content, which people give by mistake where a name or a path belongs. */
const SECRET = /(cnvk?_)[\w-]{40,}|(?<![\w-])(eyJ)[\w-]{8,}\.[\w.-]{20,}|(-----BEGIN ).*/gs;

/** Other people's text, shortened and quoted for a message. */
export function quoted(given: string, maxLength = 100): string {
  const text = given.replace(SECRET, "$1$2$3…");
  return `"${printable(text.length > maxLength ? `${text.slice(0, maxLength)}…` : text)}"`;
}

/** The encoding of text that begins with these bytes: by its byte-order mark, else by where ASCII leaves zeros. */
export function detectEncoding(start: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" {
  const [first, second] = start;
  if (first === undefined || second === undefined) return "utf-8";
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return "utf-8";
}

/** Text as people save it (UTF-8 or UTF-16, with or without a byte-order mark), with LF line ends. */
export function decodeText(bytes: Uint8Array, what: string): string {
  try {
    return new TextDecoder(detectEncoding(bytes), { fatal: true }).decode(bytes).replace(/\r\n?/g, "\n");
  } catch (cause) {
    throw new ConclaveError("invalid_argument", `${what} is neither UTF-8 nor UTF-16 text. Save it as UTF-8.`, {
      cause,
    });
  }
}
