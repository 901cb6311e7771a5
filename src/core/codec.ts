// Runs the generated codecs.
import { BinaryReader, type BinaryWriter } from "@bufbuild/protobuf/wire";
import { view } from "./bytes.js";
import { ConclaveError } from "./errors.js";
import { WireWriter } from "./wire-writer.js";

export interface Codec<T> {
  encode(message: T, writer?: BinaryWriter): BinaryWriter;
  decode(input: BinaryReader | Uint8Array): T;
}

/** The bytes have their memory to themselves, for they may be secret or be kept for long. */
export function encode<T>(codec: Codec<T>, message: T): Uint8Array {
  const writer = new WireWriter();
  codec.encode(message, writer);
  const bytes = Buffer.allocUnsafeSlow(writer.byteLength);
  writer.copy(bytes, 0);
  return bytes;
}

let scratch: Buffer = Buffer.alloc(0);

/**
 * Spares the allocation that `encode` makes, for messages no larger than a record. The bytes are wiped when `use`
 * returns, and it must not call this again.
 */
export function withEncoded<T, Result>(codec: Codec<T>, message: T, use: (bytes: Uint8Array) => Result): Result {
  const writer = new WireWriter();
  codec.encode(message, writer);
  if (scratch.length < writer.byteLength) scratch = Buffer.allocUnsafeSlow(2 * writer.byteLength);
  const bytes = scratch.subarray(0, writer.byteLength);
  try {
    writer.copy(bytes, 0);
    return use(bytes);
  } finally {
    bytes.fill(0);
  }
}

/** Unlike the library's default, this keeps a leading U+FEFF. */
const decodeUtf8 = (bytes: Uint8Array): string => view(bytes).toString("utf8");

/** Gives `undefined` for malformed bytes. Byte fields share the input's memory. */
export function parse<T>(codec: Codec<T>, bytes: Uint8Array | undefined): T | undefined {
  if (!bytes) return undefined;
  try {
    return codec.decode(new BinaryReader(new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length), decodeUtf8));
  } catch {
    return undefined;
  }
}

/** Decodes a value from the agent's own store, where a missing or malformed one means damage. */
export function parseStored<T>(codec: Codec<T>, bytes: Uint8Array | undefined): T {
  const value = parse(codec, bytes);
  if (value !== undefined) return value;
  throw new ConclaveError(
    "storage",
    "The agent's store is damaged: an entry is missing or unreadable. Restore a backup.",
  );
}
