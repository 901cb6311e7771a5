// The plaintext of an application message: many small messages, or one slice of a large one. No I/O.
import { hex } from "../core/bytes.js";
import { parse } from "../core/codec.js";
import { headerBytes } from "../core/envelope.js";
import { Batch, type Claim, type Item } from "../core/generated/channel.js";
import { MAX_HEADER_BYTES, MAX_LABEL_BYTES, MAX_MESSAGE_BYTES } from "../core/limits.js";
import { invalid } from "./signed.js";

export const MAX_BATCH_ITEMS = 2048;
export const STREAM_BYTES = 12;
/** Keeps the count of stored parts in proportion to their bytes. */
export const MIN_PART_BYTES = 1024;
const MAX_TRACE_BYTES = 1024;

export type ValidBatch = Batch & { claim: Claim };

function isSound(item: Item): boolean {
  const fits = (text: string, max: number): boolean => text === "" || Buffer.byteLength(text) <= max;
  return (
    fits(item.id, MAX_LABEL_BYTES) &&
    fits(item.protocol, MAX_LABEL_BYTES) &&
    fits(item.contentType, MAX_LABEL_BYTES) &&
    fits(item.trace, MAX_TRACE_BYTES) &&
    Math.abs(item.sentAtMs) <= 8.64e15 &&
    item.headers.length <= MAX_HEADER_BYTES &&
    headerBytes(item.headers) <= MAX_HEADER_BYTES
  );
}

function partIsSound({ part, items }: Batch): boolean {
  if (!part) return true;
  const size = items[0]?.payload.length ?? 0;
  const end = part.offset + size;
  const sized = end === part.total || (end < part.total && size >= MIN_PART_BYTES);
  return items.length === 1 && part.total <= MAX_MESSAGE_BYTES && sized;
}

/** Throws unless the batch is well-formed and within the limits. */
export function readBatch(plaintext: Uint8Array): ValidBatch {
  const batch = parse(Batch, plaintext);
  const sound =
    batch?.claim &&
    batch.stream.length === STREAM_BYTES &&
    batch.first < 2 ** 52 &&
    batch.items.length >= 1 &&
    batch.items.length <= MAX_BATCH_ITEMS &&
    batch.items.every(isSound) &&
    partIsSound(batch);
  if (!sound) throw invalid("its batch of messages is malformed");
  return batch as ValidBatch;
}

/** Whether the batch holds the end of a message. */
export function completes({ part, items }: Pick<Batch, "part" | "items">): boolean {
  return !part || part.offset + (items[0] as Item).payload.length === part.total;
}

/** What the ids of a stream's messages begin with, unless their sender chose them. */
export function idPrefix(stream: Uint8Array): string {
  return `${hex(stream)}-`;
}
