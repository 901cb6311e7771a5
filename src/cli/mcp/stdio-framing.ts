import type { Readable, Writable } from "node:stream";
import { type Frame, parseFrames } from "../../adapter/mcp/frame.js";
import { ignore } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { MAX_MESSAGE_BYTES } from "../../core/limits.js";

/** Splits on bytes, so that a character cut by a chunk's end stays whole. Throws `too_large` on an endless line. */
async function* lines(input: Readable): AsyncGenerator<string> {
  let parts: Buffer[] = [];
  let size = 0;
  for await (const chunk of input as AsyncIterable<Buffer>) {
    for (let start = 0; start < chunk.length; ) {
      const end = chunk.indexOf(0x0a, start);
      const part = chunk.subarray(start, end < 0 ? chunk.length : end);
      parts.push(part);
      size += part.length;
      if (size > MAX_MESSAGE_BYTES) throw new ConclaveError("too_large", "An MCP message exceeds 64 MiB.");
      if (end < 0) break;
      yield Buffer.concat(parts, size).toString("utf8");
      parts = [];
      size = 0;
      start = end + 1;
    }
  }
  if (size > 0) yield Buffer.concat(parts, size).toString("utf8");
}

/** Reads MCP's stdio framing to its end. Blank lines, CRLF and a byte-order mark are tolerated. */
export async function readFrames(
  input: Readable,
  onFrame: (frame: Frame) => Promise<void> | void,
  onJunk: (line: string) => void,
): Promise<void> {
  for await (const line of lines(input)) {
    const text = line.trim();
    if (text === "") continue;
    const frames = parseFrames(text);
    if (!frames) onJunk(text);
    for (const frame of frames ?? []) await onFrame(frame);
  }
}

/** Resolves once the system has the line or the pipe has broken. Its owner learns of a break in other ways. */
export function writeFrame(output: Writable, frame: Frame): Promise<void> {
  if (output.listenerCount("error") === 0) output.on("error", ignore);
  return new Promise((resolve) => output.write(`${frame.text}\n`, () => resolve()));
}
