// Saves received files. The sender's name for a file is in the header `filename`.
import { accessSync, constants, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { extname, join } from "node:path";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import type { MessageRecord } from "../local/protocol.js";
import { payloadOf, textOf } from "./display.js";

/** File systems allow 255, which leaves room for a number. */
const MAX_NAME_BYTES = 200;
const MAX_COPIES = 100;

function extensionOf(name: string): string {
  return extname(name).length <= 16 ? extname(name) : "";
}

/** A name that stays in its folder, is not hidden, and means nothing to a shell, an option parser or Windows. */
export function safeFileName(given: string): string {
  const plain = (given.split(/[/\\]/).at(-1) ?? "")
    .normalize("NFC")
    .replace(/[^\p{L}\p{M}\p{N}._-]/gu, "_")
    .replace(/^[.-]+/, "");
  const extension = extensionOf(plain);
  const stem = [...plain.slice(0, plain.length - extension.length)].slice(0, MAX_NAME_BYTES);
  while (Buffer.byteLength(stem.join("") + extension) > MAX_NAME_BYTES) stem.pop();
  const name = (stem.join("") + extension).replace(/\.+$/, "") || "file";
  return /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i.test(name) ? `_${name}` : name;
}

function cannotSave(folder: string, cause: unknown): ConclaveError {
  const reason = (cause as NodeJS.ErrnoException).code;
  const message = `Files cannot be saved in ${quoted(folder, 300)} (${reason}). Check the folder and its free space.`;
  return new ConclaveError("storage", message, { cause });
}

/** Makes the folder for `--save`, so that a mistake in it shows before any message is read. */
export function prepareFolder(folder: string): void {
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    accessSync(folder, constants.W_OK);
  } catch (cause) {
    throw cannotSave(folder, cause);
  }
}

/** Saves a message that is no text, and gives its path. */
export function saveFile(folder: string, message: MessageRecord): string | undefined {
  return textOf(message) === undefined ? savePayload(folder, message) : undefined;
}

/** Writes a payload to a new file: nothing is replaced, and no link is followed. */
export function savePayload(folder: string, message: MessageRecord): string {
  const name = safeFileName(message.headers.filename ?? "message");
  const extension = extensionOf(name);
  const stem = name.slice(0, name.length - extension.length);
  const payload = payloadOf(message);
  for (let copy = 1; ; copy++) {
    const suffix = copy > MAX_COPIES ? Date.now() + copy : copy;
    const path = join(folder, copy === 1 ? name : `${stem}-${suffix}${extension}`);
    try {
      writeFileSync(path, payload, { flag: "wx", mode: 0o600, flush: true });
      return path;
    } catch (cause) {
      const { code, syscall } = cause as NodeJS.ErrnoException;
      if (code === "EEXIST") continue;
      if (syscall !== "open") rmSync(path, { force: true });
      throw cannotSave(folder, cause);
    }
  }
}
