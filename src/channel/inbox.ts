// The stored queue of decrypted messages, from the fold to the point where the application has handled them.
import { ignore, nextTurn } from "../core/async.js";
import { copy, EMPTY } from "../core/bytes.js";
import { encode, parseStored } from "../core/codec.js";
import type { Member, Message } from "../core/conversation.js";
import { ReceivedMessage } from "../core/envelope.js";
import { Batch, type Item } from "../core/generated/channel.js";
import { InboxEntry, ReadMark } from "../core/generated/stored.js";
import { noteReceived } from "../core/telemetry.js";
import type { Write } from "../store/store.js";
import { idPrefix } from "./batch.js";
import type { Context } from "./context.js";
import { ordinal, type Rows } from "./rows.js";

/** Entries just added are kept decoded up to this size, which spares a reader that keeps up the trip to the store. */
const MAX_FRESH_BYTES = 4 * 1024 * 1024;
/** Handled messages are erased after this time, or sooner when this many entries have gathered. */
const ERASE_AFTER_MS = 100;
const ERASE_AFTER_ENTRIES = 16;
/** What an entry costs in memory beside its bytes. */
const ENTRY_OVERHEAD = 256;

interface Entry {
  readonly from: Member;
  readonly batch: Batch;
  readonly skip: number;
  readonly blob: string;
  readonly bytes: number;
}

const sizeOf = (batch: Batch, plaintext: Uint8Array): number =>
  plaintext.length + (batch.part?.offset ?? 0) + ENTRY_OVERHEAD;

export class Inbox {
  /** The bytes in memory that the application has not been given yet. Always 0 with a disk. */
  heldBytes = 0;
  /** Set until the next read by a reader that failed to handle what it was given last, so that `close` keeps that. */
  keepsGiven = false;
  /** Entries are numbered: those before `#stored` can be read, and those up to `#staged` await the step's end. */
  #stored: number;
  #staged: number;
  /** The next message to hand out, the next that is not handled, and the first entry that is not erased. */
  #given: ReadMark;
  #handled: ReadMark;
  #erased: number;
  #current: (Entry & { prefix: string; payload: Uint8Array | undefined }) | undefined;
  readonly #fresh = new Map<number, Entry>();
  #freshBytes = 0;
  /** The parts of large messages that have been handed out, by their entry. */
  readonly #givenBlobs = new Map<number, string>();
  #timer: NodeJS.Timeout | undefined;
  #sweeping = Promise.resolve();

  constructor(private readonly context: Pick<Context, "host" | "later" | "warn"> & { state: { rows: Rows } }) {
    const { rows } = context.state;
    this.#given = parseStored(ReadMark, rows.get("in-mark") ?? EMPTY);
    this.#handled = { ...this.#given };
    this.#erased = this.#given.entry;
    const [last] = rows.names("in/", { limit: 1, reverse: true });
    this.#stored = last === undefined ? this.#given.entry : Number.parseInt(last, 16) + 1;
    this.#staged = this.#stored;
  }

  /** The entries that wait. Each holds one message or more. */
  get waiting(): number {
    return this.#stored - this.#given.entry;
  }

  /** Whether nothing is left to give again after a crash, counting what the current step has added. */
  get allHandled(): boolean {
    return this.#handled.entry === this.#staged;
  }

  add(from: Member, batch: Batch, plaintext: Uint8Array, skip: number, blob: string): void {
    const { state, host } = this.context;
    const number = this.#staged++;
    const bytes = sizeOf(batch, plaintext);
    if (!host.store.persistent) {
      this.heldBytes += bytes;
      host.unread.used += bytes;
    }
    if (this.#freshBytes + bytes <= MAX_FRESH_BYTES && number - this.#given.entry === this.#fresh.size) {
      this.#fresh.set(number, { from, batch, skip, blob, bytes });
      this.#freshBytes += bytes;
    }
    if (host.store.persistent || !this.#fresh.has(number)) {
      const stored = { ...from, moderator: from.role === "moderator", batch: plaintext, skip, blob };
      state.rows.set(`in/${ordinal(number)}`, encode(InboxEntry, stored));
    }
    this.context.later(() => {
      this.#stored = number + 1;
    });
  }

  #read(number: number): Entry {
    const fresh = this.#fresh.get(number);
    if (fresh) return fresh;
    const stored = parseStored(InboxEntry, this.context.state.rows.get(`in/${ordinal(number)}`));
    const { name, id, moderator, verified, groups, skip, blob } = stored;
    const batch = parseStored(Batch, stored.batch);
    const from: Member = { name, id, role: moderator ? "moderator" : "member", verified, groups };
    return { from, batch, skip, blob, bytes: sizeOf(batch, stored.batch) };
  }

  /** The next message, if one is at hand. If none is although entries wait, call `prepare`. */
  take(): Message | undefined {
    if (this.waiting === 0) return undefined;
    if (!this.#current) {
      const entry = this.#read(this.#given.entry);
      this.#current = { ...entry, prefix: idPrefix(entry.batch.stream), payload: undefined };
      this.#given.item = Math.max(this.#given.item, entry.skip);
    }
    const { from, batch, blob, prefix, payload } = this.#current;
    if (blob !== "" && !payload) return undefined;
    const index = this.#given.item++;
    const item = batch.items[index] as Item;
    const message = new ReceivedMessage(item.id || prefix + (batch.first + index), from, item.sentAtMs, {
      protocol: item.protocol || "raw",
      contentType: item.contentType || undefined,
      headers: item.headers,
      payload: payload ?? copy(item.payload),
    });
    if (this.#given.item === batch.items.length) this.#finishEntry(this.#current);
    noteReceived(message, item.trace || undefined);
    return message;
  }

  #finishEntry({ blob, bytes }: Entry): void {
    const { entry } = this.#given;
    if (blob !== "") this.#givenBlobs.set(entry, blob);
    if (this.#fresh.delete(entry)) this.#freshBytes -= bytes;
    this.#given = { entry: entry + 1, item: 0 };
    this.#current = undefined;
    if (this.context.host.store.persistent) return;
    this.heldBytes -= bytes;
    this.context.host.unread.release(bytes);
  }

  /** Joins the parts of the large message that is next, without holding the event loop. */
  async prepare(): Promise<void> {
    const current = this.#current;
    if (!current?.batch.part) return;
    const { rows } = this.context.state;
    const { offset, total } = current.batch.part;
    const payload = new Uint8Array(total);
    payload.set((current.batch.items[0] as Item).payload, offset);
    for (let at = 0, parts = 1; at < offset; parts++) {
      const part = rows.get(`blob/${current.blob}/${ordinal(at)}`) ?? parseStored(InboxEntry, undefined).batch;
      payload.set(part, at);
      at += part.length;
      if (parts % 8 === 0) await nextTurn();
    }
    current.payload = payload;
  }

  /** Counts all that has been handed out as handled. */
  acknowledge(): void {
    this.keepsGiven = false;
    const { entry, item } = this.#given;
    if (entry === this.#handled.entry && item === this.#handled.item) return;
    this.#handled.entry = entry;
    this.#handled.item = item;
    if (entry - this.#erased >= ERASE_AFTER_ENTRIES || this.#givenBlobs.size > 0) void this.#erase();
    else this.#timer ??= setTimeout(() => this.#erase(), ERASE_AFTER_MS).unref();
  }

  async #erase(): Promise<void> {
    const { rows } = this.context.state;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const writes: Write[] = [["in-mark", encode(ReadMark, this.#handled)]];
    for (let entry = this.#erased; entry < this.#handled.entry; entry++) {
      writes.push([`in/${ordinal(entry)}`, undefined]);
      const blob = this.#givenBlobs.get(entry);
      if (blob) writes.push([`spent/${blob}`, EMPTY]);
    }
    try {
      rows.writeNow(writes);
      for (; this.#erased < this.#handled.entry; this.#erased++) this.#givenBlobs.delete(this.#erased);
      if (writes.some(([key]) => key.startsWith("spent/"))) await this.sweep();
    } catch (error) {
      this.context.warn("Handled messages could not be erased yet", error);
    }
  }

  /** Erases the parts of large messages that have been handled. Sweeps take turns, so none outlasts `close`. */
  sweep(): Promise<void> {
    this.#sweeping = this.#sweeping.catch(ignore).then(() => this.#sweepOnce());
    return this.#sweeping;
  }

  async #sweepOnce(): Promise<void> {
    const { rows } = this.context.state;
    for (const blob of rows.names("spent/")) {
      await rows.purge(`blob/${blob}/`);
      rows.writeNow([[`spent/${blob}`, undefined]]);
    }
  }

  /** Records a clean close, and gives back this inbox's share of memory. */
  async close(): Promise<void> {
    if (!this.keepsGiven) this.#handled = { ...this.#given };
    await this.#erase();
    await this.sweep().catch((error) => this.context.warn("Handled messages could not be erased yet", error));
    this.context.host.unread.release(this.heldBytes);
    this.heldBytes = 0;
    this.#stored = this.#given.entry;
    this.#fresh.clear();
    this.#current = undefined;
  }
}
