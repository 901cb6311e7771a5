// What a user gives to be sent: lines of text, however they were saved, or the bytes of a file.
import { createReadStream } from "node:fs";
import { addAbortSignal } from "node:stream";
import { throwIfAborted } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { MAX_MESSAGE_BYTES } from "../../core/limits.js";
import { detectEncoding, quoted } from "../../core/text.js";

function notText(lines: number): ConclaveError {
  return new ConclaveError(
    "invalid_argument",
    `The input is neither UTF-8 nor UTF-16 text${lines > 0 ? ` after line ${lines}` : ""}. ` +
      "Convert it to UTF-8, or send its bytes with --file.",
  );
}

/** The encoding shows in the first two bytes, so a chunk of one waits for the next. */
async function* withWholeStart(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  let start: Uint8Array | undefined = new Uint8Array(0);
  for await (const chunk of chunks) {
    if (!start) yield chunk;
    else {
      start = Buffer.concat([start, chunk]);
      if (start.length < 2) continue;
      yield start;
      start = undefined;
    }
  }
  if (start) yield start;
}

/** Yields the lines that each chunk completes, without their ends: LF, CRLF or CR. Lines of white space are left out. */
export async function* textLines(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string[]> {
  let decoder: TextDecoder | undefined;
  let partial = "";
  let count = 0;
  const decode = (chunk?: Uint8Array): string => {
    try {
      const text = decoder?.decode(chunk, { stream: chunk !== undefined }) ?? "";
      // UTF-32, and UTF-16 that was not recognised, decode without an error but are full of zeros.
      if (!text.includes("\0")) return text;
    } catch {}
    throw notText(count);
  };

  for await (const chunk of withWholeStart(chunks)) {
    decoder ??= new TextDecoder(detectEncoding(chunk), { fatal: true });
    const lines = decode(chunk).split(/\r\n?|\n/);
    lines[0] = partial + lines[0];
    partial = lines.pop() as string;
    count += lines.length;
    const filled = lines.filter((line) => line.trim() !== "");
    if (filled.length > 0) yield filled;
    if (partial.length > MAX_MESSAGE_BYTES) {
      throw new ConclaveError(
        "too_large",
        `Line ${count + 1} exceeds 64 MiB, the most that a message holds. Split it.`,
      );
    }
  }
  partial += decode();
  if (partial.trim() !== "") yield [partial];
}

/** The bytes of a file, or of stdin for "-". */
export async function readPayload(path: string, signal: AbortSignal): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  try {
    const source = path === "-" ? process.stdin : createReadStream(path, { highWaterMark: 2 ** 20 });
    for await (const chunk of addAbortSignal(signal, source)) {
      bytes += chunk.length;
      if (bytes > MAX_MESSAGE_BYTES) break;
      chunks.push(chunk);
    }
  } catch (cause) {
    throwIfAborted(signal);
    const reason = (cause as NodeJS.ErrnoException).code;
    throw new ConclaveError("invalid_argument", `${quoted(path, 300)} cannot be read (${reason}). Check the path.`, {
      cause,
    });
  }
  if (bytes <= MAX_MESSAGE_BYTES) return Buffer.concat(chunks);
  throw new ConclaveError("too_large", `${quoted(path, 300)} exceeds 64 MiB, the most that a message holds. Split it.`);
}
