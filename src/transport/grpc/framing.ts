// gRPC's message framing: a compression flag, a 32-bit length, and the message.
import { ClientFrame } from "../../core/generated/relay.js";
import { WireWriter } from "../../core/wire-writer.js";
import { MAX_FRAME_BYTES } from "./protocol.js";

const PREFIX_BYTES = 5;
const BLANK_PREFIX = new Uint8Array(PREFIX_BYTES);

export function encodeFrame(frame: ClientFrame): Buffer {
  const writer = new WireWriter().raw(BLANK_PREFIX);
  ClientFrame.encode(frame, writer);
  const bytes = writer.finish();
  bytes.writeUInt32BE(bytes.length - PREFIX_BYTES, 1);
  return bytes;
}

/** Cuts a stream of chunks into messages. A message that lies within one chunk is not copied. */
export class MessageSplitter {
  #inPrefix = true;
  #wanted = PREFIX_BYTES;
  #partial: Buffer | undefined;
  #filled = 0;

  /** Throws on a compressed or oversized message. */
  *push(chunk: Buffer): Generator<Buffer> {
    for (let rest = chunk; rest.length > 0 || this.#wanted === 0; ) {
      const taken = rest.subarray(0, this.#wanted - this.#filled);
      rest = rest.subarray(taken.length);
      const whole = this.#gather(taken);
      if (!whole) return;
      if (this.#inPrefix) {
        this.#wanted = whole.readUInt32BE(1);
        if (whole[0] !== 0 || this.#wanted > MAX_FRAME_BYTES) throw new RangeError("Not a frame of a relay.");
      } else {
        this.#wanted = PREFIX_BYTES;
        yield whole;
      }
      this.#inPrefix = !this.#inPrefix;
    }
  }

  #gather(piece: Buffer): Buffer | undefined {
    if (piece.length === this.#wanted) return piece;
    const partial = this.#partial ?? Buffer.allocUnsafe(this.#wanted);
    this.#filled += piece.copy(partial, this.#filled);
    if (this.#filled < this.#wanted) {
      this.#partial = partial;
      return undefined;
    }
    this.#partial = undefined;
    this.#filled = 0;
    return partial;
  }
}
