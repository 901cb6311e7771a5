// Messages between the library and whoever shows them.
//
// The library counts a message as handled at the next read or a clean close. So a channel is read again only when all
// that it gave has been acknowledged, and before a clean close whatever has not been goes on a shelf, from which the
// next holder of the home serves it first. After a crash the library itself gives those messages again.
import { isUtf8 } from "node:buffer";
import { Condition, ignore, nextTurn, scoped, throwIfAborted } from "../../core/async.js";
import { view } from "../../core/bytes.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
import type { Channel, Message } from "../../index.js";
import type { Store } from "../../store/store.js";
import { type GapEvent, type MessageRecord, receiptOf } from "./protocol.js";
import { decodeItem, encodeItem, lastNumber, numberedKey, type Shelf } from "./shelf.js";

const MAX_BATCH = 256;
/** A batch ends with the message that takes it past this size. */
const BATCH_BYTES = 4 * 2 ** 20;
/** JSON can spend six bytes on one of text, so longer text travels as base64. */
const MAX_TEXT_BYTES = 8 * 2 ** 20;
const MAX_GAPS = 16;
const LONG_READ_MS = 3_600_000;
const MESSAGES = "message/";
const GAPS = "gaps";

const prefixOf = (channelId: string): string => `${MESSAGES}${channelId}/`;

interface Held {
  record: MessageRecord;
  /** Its key, if it is on the shelf. */
  key?: string;
}

/** A channel's share. It outlasts the channel until it is empty. */
interface Queue {
  readonly name: string;
  readonly id: string;
  /** The agent's seats, oldest first: one that has ended stays until it is read, even if the agent has joined again. */
  seats: Array<{ channel: Channel; waiting: AbortController }>;
  /** Why the channel can no longer be read. */
  failure?: unknown;
  held: Held[];
  gaps: GapEvent[];
  reading?: Promise<void> | undefined;
  reader?: object | undefined;
}

export interface Batch {
  messages: MessageRecord[];
  gaps: GapEvent[];
}

function toRecord(channel: Channel, message: Message): MessageRecord {
  const { id, from, protocol, contentType, headers, payload } = message;
  const isText = headers.filename === undefined && payload.length <= MAX_TEXT_BYTES && isUtf8(payload);
  const content = isText ? { text: message.text() } : { base64: view(payload).toString("base64") };
  // The sender's clock may give a time that no date can hold.
  const sentAt = message.sentAt.toJSON() ?? new Date(0).toJSON();
  return { channel: channel.name, channelId: channel.id, id, from, sentAt, protocol, contentType, headers, ...content };
}

/** Reads once from the oldest seat that has messages left, or may get more. */
async function fill(queue: Queue, max: number, timeoutMs: number): Promise<void> {
  const { seats } = queue;
  for (let [seat] = seats; seat; [seat] = seats) {
    const { channel, waiting } = seat;
    const { ended } = channel;
    const messages = await channel.receive(ended ? { max, timeoutMs: 0 } : { max, timeoutMs, signal: waiting.signal });
    queue.held.push(...messages.map((message) => ({ record: toRecord(channel, message) })));
    if (messages.length > 0 || !ended) return;
    seats.shift();
  }
}

export class Unread {
  readonly #shelf: Shelf;
  readonly #queues = new Map<string, Queue>();
  readonly #changed = new Condition();
  #closing = false;
  #store: Store | undefined;

  constructor(shelf: Shelf) {
    this.#shelf = shelf;
  }

  /** Takes over what an earlier holder left. Call it before the first `receive`. */
  async load(): Promise<void> {
    if (!this.#shelf.exists) return;
    const store = await this.#shelf.open();
    this.#store = store;
    // One look for each channel: "~" sorts after all of its keys.
    for (let [first] = store.scan(MESSAGES, { limit: 1 }); first; ) {
      const { channel, channelId } = decodeItem<MessageRecord>(first[1]);
      this.#unshelve(this.#queueOf(channel, channelId));
      [first] = store.scan(MESSAGES, { after: `${prefixOf(channelId)}~`, limit: 1 });
    }
    const gaps = store.get(GAPS);
    for (const gap of gaps ? decodeItem<GapEvent[]>(gaps) : []) this.noteGap(gap);
  }

  track(channel: Channel): void {
    // Ends a long read, when the channel ends or the home closes.
    const waiting = new AbortController();
    const queue = this.#queueOf(channel.name, channel.id);
    queue.seats.push({ channel, waiting });
    queue.failure = undefined;
    channel.on("closed", () => waiting.abort());
    this.#changed.notify();
  }

  /** Keeps a gap for the channel's next reader. */
  noteGap(gap: GapEvent): void {
    const { gaps } = this.#queueOf(gap.channel, gap.channelId);
    if (gaps.length < MAX_GAPS) gaps.push(gap);
    this.#changed.notify();
  }

  /** The channels that are open, or that have ended and may have messages left. */
  queues(): Queue[] {
    return [...this.#queues.values()].filter(
      ({ held, gaps, seats, failure }) => held.length + gaps.length > 0 || (seats.length > 0 && !failure),
    );
  }

  /** The queue with this id, even if it has ended. */
  queue(id: string): Queue | undefined {
    return this.#queues.get(id);
  }

  /**
   * The oldest messages that have not been acknowledged, else the next, else none at the timeout. The channel is the
   * reader's until `release`. Without `only`, it reads every channel that no other reader has.
   */
  async receive(
    reader: object,
    only: Queue | undefined,
    max: number,
    timeoutMs: number,
    signal: AbortSignal,
  ): Promise<Batch> {
    if (only?.reader && only.reader !== reader) {
      const message = `Another command is reading ${only.name}, and each message goes to one reader. Stop that command first.`;
      throw new ConclaveError("locked", message);
    }
    const claim = (): Queue[] => {
      const mine = (only ? [only] : this.queues()).filter((queue) => (queue.reader ?? reader) === reader);
      for (const queue of mine) queue.reader = reader;
      return mine;
    };
    await Promise.all(claim().map((queue) => this.#read(queue, max, 0)));
    const deadline = performance.now() + timeoutMs;
    for (;;) {
      throwIfAborted(signal);
      const queues = claim();
      const batch = this.#batch(queues, max);
      if (batch.messages.length > 0 || batch.gaps.length > 0) return batch;
      if (only && (only.failure || only.seats.length === 0)) throw only.failure ?? endOf(only);
      const left = deadline - performance.now();
      if (left <= 0) return batch;
      for (const queue of queues) void this.#read(queue, max, LONG_READ_MS);
      await scoped({ signals: [signal], timeoutMs: left }, (scope) => this.#changed.wait(scope)).catch(ignore);
    }
  }

  acknowledge(receipts: string[]): void {
    const handled = new Set(receipts);
    for (const queue of this.#queues.values()) {
      const done = new Set(queue.held.filter(({ record }) => handled.has(receiptOf(record))));
      const shelved = [...done].flatMap(({ key }) => key ?? []);
      if (shelved.length > 0) this.#store?.write(shelved.map((key) => [key, undefined]));
      queue.held = queue.held.filter((each) => !done.has(each));
      if (shelved.length > 0 && queue.held.length === 0) this.#unshelve(queue);
    }
  }

  release(reader: object): void {
    for (const queue of this.#queues.values()) if (queue.reader === reader) queue.reader = undefined;
    this.#changed.notify();
  }

  /** Shelves what is unacknowledged. The agent must not be closed cleanly unless this succeeds. */
  async close(): Promise<void> {
    this.#closing = true;
    const queues = [...this.#queues.values()];
    for (const { waiting } of queues.flatMap(({ seats }) => seats)) waiting.abort();
    await Promise.all(queues.map((queue) => queue.reading));
    for (const queue of queues) await this.#shelve(queue);
    await this.#shelveGaps(queues.flatMap(({ gaps }) => gaps));
    await this.#shelf.close();
  }

  /** The library tells of a gap once, and the command that heard it may have been about another channel. */
  async #shelveGaps(gaps: GapEvent[]): Promise<void> {
    if (gaps.length === 0 && !this.#store?.get(GAPS)) return;
    (await this.#shelf.open()).write([[GAPS, gaps.length > 0 ? encodeItem(gaps) : undefined]], { flush: true });
  }

  async #shelve({ id, held }: Queue): Promise<void> {
    const records = held.flatMap(({ record, key }) => (key ? [] : record));
    if (records.length === 0) return;
    const store = await this.#shelf.open();
    const last = lastNumber(store, prefixOf(id));
    const writes = records.map(
      (record, index) => [numberedKey(prefixOf(id), last + index + 1), encodeItem(record)] as const,
    );
    store.write(writes, { flush: true });
  }

  /** Fills an empty queue with its oldest messages on the shelf. They stay there until they are acknowledged. */
  #unshelve(queue: Queue): void {
    let bytes = 0;
    for (const key of this.#store?.keys(prefixOf(queue.id), { limit: MAX_BATCH }) ?? []) {
      const item = this.#store?.get(key);
      if (!item || bytes > 4 * BATCH_BYTES) break;
      bytes += item.length;
      queue.held.push({ record: decodeItem(item), key });
    }
  }

  #queueOf(name: string, id: string): Queue {
    const queue = this.#queues.get(id) ?? { name, id, seats: [], held: [], gaps: [] };
    this.#queues.set(id, queue);
    return queue;
  }

  /** Fetches from the library, if all that it gave before is acknowledged. A long read outlives its caller. */
  #read(queue: Queue, max: number, timeoutMs: number): Promise<void> {
    if (queue.reading) return nextTurn();
    if (queue.seats.length === 0 || queue.failure || queue.held.length > 0 || this.#closing) return Promise.resolve();
    queue.reading = fill(queue, Math.min(max, MAX_BATCH), timeoutMs)
      .catch((error: unknown) => {
        if (!hasCode(error, "aborted")) queue.failure = error;
      })
      .finally(() => {
        queue.reading = undefined;
        this.#changed.notify();
      });
    return queue.reading;
  }

  #batch(queues: Queue[], max: number): Batch {
    const messages: MessageRecord[] = [];
    let bytes = 0;
    for (const queue of queues) {
      if (queue.held.length === 0 || messages.length >= max) continue;
      // To the back of the line, so that a busy channel cannot starve the others.
      this.#queues.delete(queue.id);
      this.#queues.set(queue.id, queue);
      for (const { record } of queue.held) {
        if (messages.length >= max || bytes > BATCH_BYTES) break;
        messages.push(record);
        bytes += (record.text ?? record.base64 ?? "").length;
      }
    }
    return { messages, gaps: queues.flatMap((queue) => queue.gaps.splice(0)) };
  }
}

function endOf(queue: Queue): ConclaveError {
  return new ConclaveError("closed", `This agent is no longer in ${queue.name}. Ask a moderator for a new token.`);
}
