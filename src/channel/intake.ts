// Turns others' accepted batches into inbox entries: drops repeats, and gathers the parts of large messages.
import { EMPTY, equal } from "../core/bytes.js";
import { encode, parseStored } from "../core/codec.js";
import type { Member } from "../core/conversation.js";
import type { Item, Part } from "../core/generated/channel.js";
import { Mark } from "../core/generated/stored.js";
import { completes, type ValidBatch } from "./batch.js";
import type { Context } from "./context.js";
import type { Inbox } from "./inbox.js";
import { ordinal } from "./rows.js";

const NO_MARK: Mark = { stream: EMPTY, next: 0, blob: "", received: 0, total: 0 };

export class Intake {
  /** By member id. */
  readonly #marks = new Map<string, Mark>();

  constructor(
    private readonly context: Context,
    private readonly inbox: Inbox,
  ) {
    for (const [id, value] of context.state.rows.scan("mark/")) this.#marks.set(id, parseStored(Mark, value));
  }

  /** The stored parts of large messages that are still under way. */
  get unfinishedBytes(): number {
    return [...this.#marks.values()].reduce((total, { received }) => total + received, 0);
  }

  take(from: Member, batch: ValidBatch, plaintext: Uint8Array, recordKey: string): void {
    if (!this.context.state.info.receive) return;
    const known = this.#marks.get(from.id) ?? NO_MARK;
    const sameStream = equal(known.stream, batch.stream);
    // A sender that could not learn whether its record counted sends the messages again, under the same numbers.
    const skip = sameStream ? Math.max(0, known.next - batch.first) : 0;
    if (skip >= batch.items.length) return;
    const offset = batch.part?.offset ?? 0;
    const underWay = sameStream && known.blob !== "" && known.next === batch.first && known.total === batch.part?.total;
    const continues = underWay && offset === known.received;
    if (underWay && offset > 0 && offset < known.received) return;
    if (!continues) this.#discard(known);

    const whole = offset === 0 || continues;
    const mark = { ...NO_MARK, stream: batch.stream.slice(), next: batch.first };
    if (completes(batch)) {
      mark.next += batch.items.length;
      if (whole) this.inbox.add(from, batch, plaintext, skip, continues ? known.blob : "");
      else this.context.gap("partial");
    } else if (whole) {
      const { payload } = batch.items[0] as Item;
      mark.blob = continues ? known.blob : recordKey;
      mark.received = offset + payload.length;
      mark.total = (batch.part as Part).total;
      this.context.state.rows.set(`blob/${mark.blob}/${ordinal(offset)}`, payload);
    }
    this.#setMark(from.id, mark);
    if (batch.part) this.#limitMemory();
  }

  /** Drops what is kept about a member whose seat has ended. */
  forget(id: string): void {
    this.#discard(this.#marks.get(id) ?? NO_MARK);
    this.#setMark(id, undefined);
  }

  #setMark(id: string, mark: Mark | undefined): void {
    if (mark) this.#marks.set(id, mark);
    else this.#marks.delete(id);
    this.context.state.rows.keep(`mark/${id}`, mark && (() => encode(Mark, mark)));
  }

  #discard({ blob }: Mark): void {
    if (blob !== "") this.context.state.rows.clear(`blob/${blob}/`);
  }

  /** Without a disk, unfinished messages must not fill memory. One that is given up ends in a gap. */
  #limitMemory(): void {
    const { store, unread } = this.context.host;
    if (store.persistent) return;
    let held = 0;
    for (const [id, mark] of this.#marks) {
      held += mark.received;
      if (held <= unread.limit || mark.blob === "") continue;
      held -= mark.received;
      this.#discard(mark);
      this.#setMark(id, { ...NO_MARK, stream: mark.stream, next: mark.next });
    }
  }
}
