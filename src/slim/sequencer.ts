// Puts one sender's messages in order, asks for those that are missing, and reports those that never come.
import { HISTORY_LENGTH, SEQUENCE_SPAN } from "./settings.js";

/** Long enough for a sender to retransmit once. */
const SETTLING_TICKS = 3;
const MAX_HELD = 4 * HISTORY_LENGTH;
const REQUESTS_PER_TICK = 32;
const LOST = Symbol("lost");

export interface SequencerHost<T> {
  deliver(item: T): void;
  /** Absent if the sender does not retransmit. */
  request: ((id: number) => void) | undefined;
  lost(count: number): void;
}

/** How far `to` is ahead of `from`, or behind it if negative, on a counter that wraps. */
function distance(from: number, to: number): number {
  const ahead = (to - from + SEQUENCE_SPAN) % SEQUENCE_SPAN;
  return ahead < SEQUENCE_SPAN / 2 ? ahead : ahead - SEQUENCE_SPAN;
}

/** Works on positions, which are ids that do not wrap. */
export class Sequencer<T> {
  readonly #host: SequencerHost<T>;
  readonly #maxRetries: number;
  readonly #held = new Map<number, T | typeof LOST>();
  /** The missing positions, in ascending order. */
  readonly #requested = new Set<number>();
  #nextAtTick: number | undefined;
  #stalledTicks = 0;
  /** What was missing when delivery stalled lies below this, and is given up together. */
  #stalledAt = 0;
  #next: number | undefined;
  #highest: number | undefined;
  /** The lowest position that was delivered or reported as lost. */
  #lowest = Number.NEGATIVE_INFINITY;
  #settling = SETTLING_TICKS;

  /** `start` is the id of the sender's first message for this member, if that is known. */
  constructor(host: SequencerHost<T>, maxRetries: number, start?: number) {
    this.#host = host;
    this.#maxRetries = maxRetries;
    if (start !== undefined) this.#begin(start);
  }

  /**
   * Says whether the item was taken, which a duplicate is not. `first` says that the sender sent nothing before it.
   * Otherwise the first message to arrive is held for a while, in case an earlier one is being retransmitted.
   */
  accept(id: number, item: T, first: boolean): boolean {
    const position = this.#positionOf(id);
    if (this.#next !== undefined && position < this.#next) {
      if (position < this.#lowest) this.#host.lost(this.#lowest - position);
      this.#lowest = Math.min(this.#lowest, position);
      return false;
    }
    if (this.#held.has(position)) return false;
    this.#held.set(position, item);
    this.#requested.delete(position);
    const before = this.#highest ?? position;
    this.#highest = Math.max(before, position);
    if (this.#next !== undefined) this.#ask(before + 1, position);
    else if (first || id === 1 || this.#held.size >= HISTORY_LENGTH) this.#settle();
    this.#advance();
    return true;
  }

  /** The sender no longer has the message. */
  refused(id: number): void {
    this.#giveUp(this.#positionOf(id));
    this.#advance();
  }

  tick(): void {
    if (this.#next === undefined) {
      if (this.#held.size > 0 && --this.#settling === 0) this.#settle();
    } else if (this.#next === this.#nextAtTick && this.#requested.size > 0) {
      this.#askAgain();
    } else {
      this.#stalledTicks = 0;
    }
    this.#nextAtTick = this.#next;
    this.#advance();
  }

  /** Nothing more will come: delivers what is held. */
  flush(): void {
    if (this.#highest === undefined) return;
    if (this.#next === undefined) this.#begin(Math.min(...this.#held.keys()));
    this.#advance(this.#highest + 1);
  }

  #positionOf(id: number): number {
    const near = this.#highest ?? id;
    return near + distance(((near % SEQUENCE_SPAN) + SEQUENCE_SPAN) % SEQUENCE_SPAN, id);
  }

  #begin(position: number): void {
    this.#next = position;
    this.#lowest = position;
    this.#highest ??= position - 1;
  }

  #settle(): void {
    const lowest = Math.min(...this.#held.keys());
    this.#begin(lowest);
    this.#ask(lowest, this.#highest as number);
  }

  /** Asks for what is missing from `from` up to `until`, as far back as a sender remembers. */
  #ask(from: number, until: number): void {
    const reachable = until - (this.#host.request ? HISTORY_LENGTH : 0);
    this.#advance(from < reachable ? reachable : until - MAX_HELD);
    for (let position = Math.max(from, this.#next as number); position < until; position++) {
      if (!this.#held.has(position)) this.#request(position);
    }
  }

  /** Only when delivery has stalled, and for a few: asking again for all that a busy sender owes would swamp it. */
  #askAgain(): void {
    let asked = 0;
    if (this.#stalledTicks++ === 0) this.#stalledAt = this.#highest as number;
    for (const position of this.#requested) {
      if (this.#stalledTicks > this.#maxRetries && position < this.#stalledAt) this.#giveUp(position);
      else if (asked++ < REQUESTS_PER_TICK) this.#request(position);
    }
  }

  #request(position: number): void {
    this.#requested.add(position);
    this.#host.request?.((position + SEQUENCE_SPAN) % SEQUENCE_SPAN);
  }

  #giveUp(position: number): void {
    if (this.#requested.delete(position)) this.#held.set(position, LOST);
  }

  /** Delivers what is next in order. What is missing before `floor` counts as lost. */
  #advance(floor = Number.NEGATIVE_INFINITY): void {
    if (this.#next === undefined) return;
    let lost = 0;
    for (;;) {
      const item = this.#held.get(this.#next);
      if (item === undefined && this.#next >= floor) break;
      // The jump may be a billion ids wide, so it is made in one step.
      const step: number = item === undefined ? Math.min(floor, ...this.#held.keys()) - this.#next : 1;
      this.#held.delete(this.#next);
      this.#next += step;
      if (item === undefined || item === LOST) {
        lost += step;
        continue;
      }
      if (lost > 0) this.#host.lost(lost);
      lost = 0;
      this.#host.deliver(item);
    }
    if (lost > 0) this.#host.lost(lost);
    for (const position of this.#requested) {
      if (position >= this.#next) break;
      this.#requested.delete(position);
    }
  }
}
