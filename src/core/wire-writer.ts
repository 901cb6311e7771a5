import { BinaryWriter } from "@bufbuild/protobuf/wire";

/** Its eight bytes are written in place, where the library would allocate them. */
interface Double {
  readonly double: number;
}

/**
 * A writer for the generated codecs that notes the fields and then copies each of them once. The library's own
 * allocates for each field and copies at each level of nesting, which costs more than encrypting a batch does. It
 * lacks the signed types `int64`, `sint32` and `sint64`, which no schema uses.
 */
export class WireWriter extends BinaryWriter {
  /** A number stands for its varint, and a string for its UTF-8. */
  readonly #parts: Array<number | string | Uint8Array | Double> = [];
  /** For each open message, the part that will hold its length and then the size at which it began. */
  readonly #forks: number[] = [];
  #size = 0;

  override uint32(value: number): this {
    if (!Number.isSafeInteger(value) || value < 0) throw new RangeError("Not an unsigned integer.");
    this.#parts.push(value);
    this.#size += varintLength(value);
    return this;
  }

  override uint64(value: string | number | bigint): this {
    return this.uint32(Number(value));
  }

  /** An enum, which is negative only if it was decoded so. */
  override int32(value: number): this {
    return value < 0 ? this.raw(new BinaryWriter().int32(value).finish()) : this.uint32(value);
  }

  override bool(value: boolean): this {
    return this.uint32(value ? 1 : 0);
  }

  override double(value: number): this {
    this.#parts.push({ double: value });
    this.#size += 8;
    return this;
  }

  override raw(chunk: Uint8Array): this {
    this.#parts.push(chunk);
    this.#size += chunk.length;
    return this;
  }

  override string(value: string): this {
    const length = Buffer.byteLength(value);
    this.#parts.push(length, value);
    this.#size += varintLength(length) + length;
    return this;
  }

  override fork(): this {
    this.#forks.push(this.#parts.push(0) - 1, this.#size);
    return this;
  }

  override join(): this {
    const length = this.#size - (this.#forks.pop() as number);
    this.#parts[this.#forks.pop() as number] = length;
    this.#size += varintLength(length);
    return this;
  }

  /** A small result shares its memory with other buffers. */
  override finish(): Buffer<ArrayBuffer> {
    const bytes = Buffer.allocUnsafe(this.#size);
    this.copy(bytes, 0);
    return bytes;
  }

  get byteLength(): number {
    return this.#size;
  }

  /** Writes the message into a buffer that has room for it. */
  copy(bytes: Buffer, start: number): void {
    let offset = start;
    for (const part of this.#parts) {
      if (typeof part === "number") {
        let rest = part;
        for (; rest > 0x7f; rest = Math.floor(rest / 128)) bytes[offset++] = (rest % 128) | 0x80;
        bytes[offset++] = rest;
      } else if (typeof part === "string") {
        offset += bytes.write(part, offset);
      } else if (ArrayBuffer.isView(part)) {
        bytes.set(part, offset);
        offset += part.length;
      } else {
        offset = bytes.writeDoubleLE(part.double, offset);
      }
    }
  }
}

function varintLength(value: number): number {
  let length = 1;
  for (let rest = value; rest > 0x7f; rest = Math.floor(rest / 128)) length++;
  return length;
}
