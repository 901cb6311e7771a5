// A file of API keys has one line for each: "NAME sha256:HEX". A key is 256 random bits, so a fast hash protects it.
import { randomBytes, timingSafeEqual } from "node:crypto";
import { appendFileSync, existsSync, readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { hex, utf8 } from "../../core/bytes.js";
import { sha256 } from "../../core/crypto.js";
import { ConclaveError } from "../../core/errors.js";
import { readTextFile } from "../../core/files.js";
import { detectEncoding, quoted } from "../../core/text.js";
import type { RelayLogger } from "../options.js";
import { type Grant, principalName, unauthenticated } from "./grant.js";

export const API_KEY_PREFIX = "cnvk_";
const WHAT = "API keys file";
const NAME = /^[\w][\w.@/-]{0,127}$/;
const INDEX_DIGITS = 16;

/** Names the API keys of one principal. */
interface ApiKeyOptions {
  /** The path that the relay has as `apiKeysFile`. */
  file: string;
  /** 1 to 128 letters, digits or `_ . @ / -`, of which the last four cannot come first. */
  name: string;
}

interface Entry {
  readonly name: string;
  readonly digest: Uint8Array;
}

const fieldsOf = (line: string): string[] => line.replace(/#.*/, "").trim().split(/\s+/);

/** Entries by the start of their digest. A flaw never quotes its line, where somebody may have pasted a key. */
function parse(text: string, file: string, onFlaw: (error: ConclaveError) => void): Map<string, Entry> {
  const entries = new Map<string, Entry>();
  for (const [index, line] of text.split("\n").entries()) {
    const [name = "", hash = "", extra] = fieldsOf(line);
    if (name === "") continue;
    const digits = /^sha256:([\da-f]{64})$/.exec(hash.toLowerCase())?.[1];
    const where = `Line ${index + 1} of the ${WHAT} ${quoted(file, 300)}`;
    if (digits && NAME.test(name) && extra === undefined) {
      entries.set(digits.slice(0, INDEX_DIGITS), { name, digest: Buffer.from(digits, "hex") });
    } else if (/^(?!sha256:)[a-z\d]+:/i.test(hash)) {
      onFlaw(
        new ConclaveError("unsupported_version", `${where} has a kind of hash that is unknown. Upgrade Conclave.`),
      );
    } else {
      const message = `${where} is not "NAME sha256:HEX". Delete it, and add keys with "conclave relay keygen".`;
      onFlaw(new ConclaveError("invalid_argument", message));
    }
  }
  return entries;
}

function raise(error: ConclaveError): never {
  throw error;
}

/** Changes with nearly every change of the file. The reading once a second catches the rest. */
function stampOf(file: string): string | undefined {
  try {
    const { ino, size, ctimeMs } = statSync(file);
    return `${ino} ${size} ${ctimeMs}`;
  } catch {
    return undefined;
  }
}

/** The keys that a running relay admits. */
export class ApiKeys {
  readonly #file: string;
  readonly #logger: RelayLogger;
  /** Undefined while the file cannot be read. */
  #text: string | undefined;
  #entries: Map<string, Entry>;
  /** From before the text was read. */
  #stamp: string | undefined;

  constructor(file: string, logger: RelayLogger) {
    this.#file = file;
    this.#logger = logger;
    this.#stamp = stampOf(file);
    this.#text = readTextFile(file, WHAT);
    this.#entries = parse(this.#text, file, raise);
  }

  /** A bad line is skipped, so that a slip in the file neither locks everyone out nor holds up a revocation. */
  reload(): void {
    const report = ({ code, message }: ConclaveError): void => this.#logger.error({ code }, message);
    this.#stamp = stampOf(this.#file);
    try {
      const text = readTextFile(this.#file, WHAT);
      if (text === this.#text) return;
      this.#text = text;
      this.#entries = parse(text, this.#file, report);
      this.#logger.info({ keys: this.#entries.size }, "The API keys were reloaded.");
    } catch (error) {
      if (this.#text !== undefined) report(error as ConclaveError);
      this.#text = undefined;
    }
  }

  admit(key: string): Grant {
    // A new key works at once, yet a stranger's attempts do not each cost a reading of the whole file.
    if (stampOf(this.#file) !== this.#stamp) this.reload();
    const digest = sha256(utf8(key));
    const index = hex(digest).slice(0, INDEX_DIGITS);
    const nameOf = (): string => {
      if (this.#text === undefined) throw new ConclaveError("unavailable", "The relay cannot read its API keys.");
      const entry = this.#entries.get(index);
      if (entry && timingSafeEqual(entry.digest, digest)) return entry.name;
      throw unauthenticated("The API key is unknown or revoked. Ask the relay's operator for one.");
    };
    return { principal: principalName("key", nameOf()), check: nameOf };
  }
}

function checkedText({ file, name }: ApiKeyOptions, mustExist: boolean): string {
  if (typeof name !== "string" || !NAME.test(name)) {
    throw new ConclaveError("invalid_argument", "A key's name must be 1 to 128 letters, digits or _ . @ / -.");
  }
  if (typeof file !== "string") throw new ConclaveError("invalid_argument", `Give the path of the ${WHAT}.`);
  return mustExist || existsSync(file) ? readTextFile(file, WHAT) : "";
}

function writing(file: string, write: () => void): void {
  try {
    write();
  } catch (cause) {
    const reason = (cause as NodeJS.ErrnoException).code;
    const message = `The ${WHAT} ${quoted(file, 300)} cannot be written (${reason}). Check its folder and owner.`;
    throw new ConclaveError("storage", message, { cause });
  }
}

/**
 * Makes an API key, adds its hash to `file` (created with mode 0600 if missing), and returns the key, which is stored
 * nowhere. Keys of one `name` share that principal's limits. Throws `invalid_argument`, `unsupported_version` or
 * `storage`.
 */
export function createApiKey(options: ApiKeyOptions): string {
  const text = checkedText(options, false);
  const { file, name } = options;
  parse(text, file, raise);
  const key = API_KEY_PREFIX + randomBytes(32).toString("base64url");
  const line = `${text === "" || text.endsWith("\n") ? "" : "\n"}${name} sha256:${hex(sha256(utf8(key)))}\n`;
  writing(file, () => {
    const encoding = existsSync(file) ? detectEncoding(readFileSync(file)) : "utf-8";
    const bytes = Buffer.from(line, encoding === "utf-8" ? "utf8" : "utf16le");
    appendFileSync(file, encoding === "utf-16be" ? bytes.swap16() : bytes, { mode: 0o600, flush: true });
  });
  return key;
}

/** Deletes the keys of `name` from `file`, and returns their number. Throws `not_found`, `invalid_argument` or `storage`. */
export function revokeApiKeys(options: ApiKeyOptions): number {
  const lines = checkedText(options, true).split("\n");
  const { file, name } = options;
  const kept = lines.filter((line) => fieldsOf(line)[0] !== name);
  if (kept.length === lines.length) {
    throw new ConclaveError("not_found", `The ${WHAT} ${quoted(file, 300)} has no key named ${quoted(name)}.`);
  }
  const bytes = utf8(kept.join("\n"));
  // In place, which keeps the file's owner and any mount of it, and never empty, since a relay may be reading.
  // Blank lines cover the old end, which would otherwise count until it is cut off, or for good after a crash.
  writing(file, () => {
    const padded = Buffer.alloc(Math.max(bytes.length, statSync(file).size), "\n");
    padded.set(bytes);
    writeFileSync(file, padded, { flag: "r+", flush: true });
    truncateSync(file, bytes.length);
  });
  return lines.length - kept.length;
}
