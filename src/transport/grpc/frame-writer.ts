import { BinaryWriter } from "@bufbuild/protobuf/wire";
import { varintLength } from "../../core/codec.js";

/**
 * A writer for the generated codecs that copies each record once, where the stock one copies it at every level of
 * nesting. It takes only the kinds of field that relay.proto has: unsigned integers, booleans, strings and bytes.
 */
export class FrameWriter extends BinaryWriter {
  /** A number stands for its varint. */
  readonly #parts: Array<number | Uint8Array> = [];
  readonly #forks: Array<{ slot: number; start: number }> = [];
  #size = 0;

  override uint32(value: number): this {
    this.#parts.push(value);
    this.#size += varintLength(value);
    return this;
  }

  override uint64(value: string | number | bigint): this {
    return this.uint32(Number(value));
  }

  override bool(value: boolean): this {
    return this.uint32(value ? 1 : 0);
  }

  override raw(chunk: Uint8Array): this {
    this.#parts.push(chunk);
    this.#size += chunk.length;
    return this;
  }

  override fork(): this {
    this.#forks.push({ slot: this.#parts.push(0) - 1, start: this.#size });
    return this;
  }

  override join(): this {
    const { slot, start } = this.#forks.pop() as { slot: number; start: number };
    const length = this.#size - start;
    this.#parts[slot] = length;
    this.#size += varintLength(length);
    return this;
  }

  override finish(): Buffer<ArrayBuffer> {
    const bytes = Buffer.allocUnsafe(this.#size);
    this.copy(bytes, 0);
    return bytes;
  }

  get byteLength(): number {
    return this.#size;
  }

  /** Writes the message into a buffer that has room for it. */
  copy(bytes: Uint8Array, start: number): void {
    let offset = start;
    for (const part of this.#parts) {
      if (typeof part === "number") {
        let rest = part;
        for (; rest >= 128; rest = Math.floor(rest / 128)) bytes[offset++] = (rest % 128) + 128;
        bytes[offset++] = rest;
      } else {
        bytes.set(part, offset);
        offset += part.length;
      }
    }
  }
}
