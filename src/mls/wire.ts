// Strict decoding, and the one place where a failure inside MLS becomes a ConclaveError.
import type { Decoder } from "ts-mls/codec/tlsDecoder.js";
import { decodeMlsMessage, encodeMlsMessage, type MlsMessageContent } from "ts-mls/message.js";
import { copy, equal } from "../core/bytes.js";
import { asConclaveError, type ConclaveError, type ErrorCode } from "../core/errors.js";

/** The reasons given in this folder and by ts-mls are fixed phrases, so they hold neither input nor secrets. */
export function refusal(what: string, error: unknown, code: ErrorCode = "invalid_argument"): ConclaveError {
  const reason = error instanceof Error ? error.message.replace(/\.$/, "") : "unknown reason";
  return asConclaveError(error, code, `${what}: ${reason}.`);
}

export async function refusing<T>(what: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw refusal(what, error);
  }
}

export function ensure(condition: unknown, reason: string): asserts condition {
  if (!condition) throw new Error(reason);
}

/** What is decoded points into `bytes`. */
export function decodeWhole<T>(decoder: Decoder<T>, bytes: Uint8Array): T {
  const decoded = decoder(bytes, 0);
  ensure(decoded, "it is malformed");
  ensure(decoded[1] === bytes.length, "it has trailing bytes");
  return decoded[0];
}

export function encodeMessage(content: MlsMessageContent): Uint8Array {
  return encodeMlsMessage({ version: "mls10", ...content });
}

/**
 * ts-mls accepts several spellings of a length and checks signatures over its own, so the input must be that
 * spelling: otherwise anyone could make new bytes that count as the same message.
 */
export function decodeMessage<Format extends MlsMessageContent["wireformat"]>(
  format: Format,
  bytes: Uint8Array,
): Extract<MlsMessageContent, { wireformat: Format }> {
  const message = decodeWhole(decodeMlsMessage, copy(bytes));
  ensure(message.wireformat === format, "it is another kind of MLS message");
  ensure(equal(encodeMlsMessage(message), bytes), "it is not in the canonical encoding");
  return message as MlsMessageContent as Extract<MlsMessageContent, { wireformat: Format }>;
}

export function uint32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

/** The length that precedes a vector (RFC 9420 §2.1.2). */
export function vectorLength(length: number): Uint8Array {
  if (length < 0x40) return Uint8Array.of(length);
  if (length < 0x4000) return Uint8Array.of(0x40 | (length >> 8), length & 0xff);
  ensure(length < 0x4000_0000, "it is too long");
  return uint32(0x8000_0000 + length);
}
