// The sends that wait their turn, and how they are cut into batches. No I/O.
import { randomBytes } from "node:crypto";
import { EMPTY } from "../core/bytes.js";
import type { Batch, Item } from "../core/generated/channel.js";
import { idPrefix, MAX_BATCH_ITEMS, MIN_PART_BYTES, STREAM_BYTES } from "./batch.js";

export interface Send {
  readonly item: Item;
  /** About what it takes in a batch. */
  readonly bytes: number;
  /** Its number in the stream, given when it is first packed and kept if it is packed again. */
  number: number | undefined;
  /** Of a large payload: the bytes packed, the bytes accepted, and how often it has begun anew. */
  packed: number;
  accepted: number;
  restarts: number;
  /** Set once the caller has its answer. */
  settled: boolean;
  resolve(result: { id: string }): void;
  reject(error: unknown): void;
}

export type Packed = Pick<Batch, "stream" | "first" | "items" | "part"> & { sends: Send[]; bytes: number };

const BARE_ITEM: Item = { id: "", sentAtMs: 0, protocol: "", contentType: "", headers: [], payload: EMPTY, trace: "" };

function newStream(): Uint8Array {
  const stream = randomBytes(STREAM_BYTES);
  stream.writeUIntBE(Date.now(), 0, 6);
  return stream;
}

export class SendQueue {
  /** The bytes that wait. */
  bytes = 0;
  readonly #stream = newStream();
  readonly #prefix = idPrefix(this.#stream);
  #sends: Array<Send | undefined> = [];
  #head = 0;
  #nextNumber = 0;

  get length(): number {
    return this.#sends.length - this.#head;
  }

  get first(): Send | undefined {
    return this.#sends[this.#head];
  }

  idOf({ item, number }: Send): string {
    return item.id || this.#prefix + number;
  }

  push(send: Send): void {
    this.#sends.push(send);
    this.bytes += send.bytes;
  }

  /** Empties the queue. */
  drain(): Send[] {
    const sends = this.#sends.slice(this.#head) as Send[];
    this.#sends = [];
    this.#head = 0;
    this.bytes = 0;
    return sends;
  }

  /** Puts back, in front, sends whose batches did not count. */
  unshift(sends: readonly Send[]): void {
    for (const send of new Set([...sends, ...this.drain()])) {
      send.packed = send.accepted;
      this.push(send);
    }
  }

  #shift(send: Send): void {
    this.#sends[this.#head++] = undefined;
    this.bytes -= send.bytes;
    if (this.#head * 2 < this.#sends.length) return;
    this.#sends = this.#sends.slice(this.#head);
    this.#head = 0;
  }

  /** Takes the next batch of about `maxBytes`. Sends for which `skip` holds are dropped on the way. */
  pack(maxBytes: number, skip: (send: Send) => boolean): Packed | undefined {
    const sends: Send[] = [];
    let bytes = 0;
    let first = 0;
    for (let send = this.#sends[this.#head]; send && sends.length < MAX_BATCH_ITEMS; send = this.#sends[this.#head]) {
      if (skip(send)) {
        this.#shift(send);
        continue;
      }
      const number = send.number ?? this.#nextNumber;
      if (sends.length > 0 && (bytes + send.bytes > maxBytes || number !== first + sends.length)) break;
      send.number ??= this.#nextNumber++;
      if (send.bytes > maxBytes && send.item.payload.length > MIN_PART_BYTES) return this.#slice(send, maxBytes);
      if (sends.push(send) === 1) first = number;
      bytes += send.bytes;
      this.#shift(send);
    }
    if (sends.length === 0) return undefined;
    return { stream: this.#stream, first, items: sends.map(({ item }) => item), part: undefined, sends, bytes };
  }

  #slice(send: Send, maxBytes: number): Packed {
    const { payload } = send.item;
    const offset = send.packed;
    const room = Math.max(MIN_PART_BYTES, maxBytes - (send.bytes - payload.length));
    send.packed = Math.min(payload.length, offset + room);
    const last = send.packed === payload.length;
    if (last) this.#shift(send);
    return {
      stream: this.#stream,
      first: send.number as number,
      items: [{ ...(last ? send.item : BARE_ITEM), payload: payload.subarray(offset, send.packed) }],
      part: { offset, total: payload.length },
      sends: [send],
      bytes: send.packed - offset,
    };
  }
}
