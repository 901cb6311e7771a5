// What every log checks about a call, and how it counts a record.
import { copy } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { TOPIC_PATTERN } from "./log.js";

/** Charged on top of a record's length, so that empty records cannot fill a store or a queue for free. */
export const RECORD_OVERHEAD_BYTES = 256;

export function weightOf(record: Uint8Array): number {
  return record.length + RECORD_OVERHEAD_BYTES;
}

export function totalWeight(records: readonly Uint8Array[]): number {
  return records.reduce((total, record) => total + weightOf(record), 0);
}

/** For keeping a record that nobody will change: it is copied only if it would hold a far larger buffer alive. */
export function adopt(record: Uint8Array): Uint8Array {
  return record.length * 3 > record.buffer.byteLength ? record : copy(record);
}

export function checkTopic(topic: string): void {
  if (TOPIC_PATTERN.test(topic)) return;
  throw new ConclaveError("invalid_argument", "A topic must be 32 lower-case hexadecimal digits.");
}

export function checkAppend(topic: string, records: readonly Uint8Array[], maxRecordBytes: number): void {
  checkTopic(topic);
  if (records.every((record) => record.length <= maxRecordBytes)) return;
  throw new ConclaveError("too_large", `A record exceeds the relay's limit of ${maxRecordBytes} bytes. Split it.`);
}

export function closedError(): ConclaveError {
  return new ConclaveError("closed", "The connection to the relay is closed.");
}

export function fullError(maxBytes: number): ConclaveError {
  return new ConclaveError(
    "overloaded",
    `The relay's log is at its cap of ${maxBytes} bytes. Wait for old records to expire, or raise the cap.`,
  );
}
