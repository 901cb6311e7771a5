// Runs the generated codecs.
import { BinaryReader, BinaryWriter } from "@bufbuild/protobuf/wire";
import { view } from "./bytes.js";
import { ConclaveError } from "./errors.js";

export interface Codec<T> {
  encode(message: T, writer?: BinaryWriter): BinaryWriter;
  decode(input: BinaryReader | Uint8Array): T;
}

export function varintLength(value: number): number {
  let length = 1;
  for (let rest = value; rest > 0x7f; rest = Math.floor(rest / 128)) length++;
  return length;
}

/**
 * Writes into one growing buffer. The library's writer allocates for each field and copies at each level of nesting,
 * which costs more than encrypting a batch does. It covers the field types that the schemas use.
 */
class BufferWriter extends BinaryWriter {
  #buffer: Buffer;
  #length = 0;
  readonly #forks: number[] = [];

  constructor(capacity: number) {
    super();
    this.#buffer = Buffer.allocUnsafeSlow(capacity);
  }

  #reserve(bytes: number): void {
    if (this.#length + bytes <= this.#buffer.length) return;
    const larger = Buffer.allocUnsafeSlow(Math.max(this.#length + bytes + 1024, this.#buffer.length * 2));
    this.#buffer.copy(larger, 0, 0, this.#length);
    this.#buffer = larger;
  }

  #varintAt(start: number, value: number): number {
    let at = start;
    let rest = value;
    for (; rest > 0x7f; rest = Math.floor(rest / 128)) this.#buffer[at++] = (rest % 128) | 0x80;
    this.#buffer[at] = rest;
    return at + 1;
  }

  override uint32(value: number): this {
    if (!Number.isSafeInteger(value) || value < 0) throw new RangeError("Not an unsigned integer.");
    this.#reserve(8);
    this.#length = this.#varintAt(this.#length, value);
    return this;
  }

  override uint64(value: string | number | bigint): this {
    return this.uint32(Number(value));
  }

  override int32(value: number): this {
    return this.uint32(value);
  }

  override bool(value: boolean): this {
    return this.uint32(value ? 1 : 0);
  }

  override double(value: number): this {
    this.#reserve(8);
    this.#length = this.#buffer.writeDoubleLE(value, this.#length);
    return this;
  }

  override raw(chunk: Uint8Array): this {
    this.#reserve(chunk.length);
    this.#buffer.set(chunk, this.#length);
    this.#length += chunk.length;
    return this;
  }

  override string(value: string): this {
    const length = Buffer.byteLength(value);
    this.uint32(length).#reserve(length);
    this.#length += this.#buffer.write(value, this.#length);
    return this;
  }

  /** Leaves two bytes for the length, which suits most messages; `join` moves the others. */
  override fork(): this {
    this.#reserve(2);
    this.#length += 2;
    this.#forks.push(this.#length);
    return this;
  }

  override join(): this {
    const start = this.#forks.pop() as number;
    const length = this.#length - start;
    const shift = varintLength(length) - 2;
    if (shift !== 0) {
      this.#reserve(shift);
      this.#buffer.copyWithin(start + shift, start, this.#length);
      this.#length += shift;
    }
    this.#varintAt(start - 2, length);
    return this;
  }

  get written(): Uint8Array {
    return this.#buffer.subarray(0, this.#length);
  }

  /** Copies out what was written. */
  override finish(): Uint8Array<ArrayBuffer> {
    const bytes = Buffer.allocUnsafeSlow(this.#length);
    this.#buffer.copy(bytes, 0, 0, this.#length);
    return bytes;
  }

  /** Wipes what was written, for it may be secret. */
  reset(): void {
    this.#buffer.fill(0, 0, this.#length);
    this.#length = 0;
    this.#forks.length = 0;
    if (this.#buffer.length > 1024 * 1024) this.#buffer = Buffer.allocUnsafeSlow(4096);
  }
}

const writer = new BufferWriter(4096);

export function encode<T>(codec: Codec<T>, message: T): Uint8Array {
  return withEncoded(codec, message, () => writer.finish());
}

/** Spares the copy that `encode` makes. The bytes are wiped when `use` returns, and it must not encode anything. */
export function withEncoded<T, Result>(codec: Codec<T>, message: T, use: (bytes: Uint8Array) => Result): Result {
  try {
    codec.encode(message, writer);
    return use(writer.written);
  } finally {
    writer.reset();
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
