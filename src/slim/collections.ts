import { Condition, ignore, onAbort, throwIfAborted } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";

/** Runs jobs one at a time, in the order given. */
export class Serial {
  #last: Promise<unknown> = Promise.resolve();

  run<T>(job: () => Promise<T>): Promise<T> {
    const result = this.#last.then(job);
    this.#last = result.catch(ignore);
    return result;
  }
}

/** First in, first out, in constant time. `Array.shift` is linear on long arrays. */
export class Fifo<T> {
  #front: T[] = [];
  #back: T[] = [];

  get length(): number {
    return this.#front.length + this.#back.length;
  }

  push(item: T): void {
    this.#back.push(item);
  }

  shift(): T | undefined {
    if (this.#front.length === 0) [this.#front, this.#back] = [this.#back.reverse(), this.#front];
    return this.#front.pop();
  }

  *drain(): Generator<T> {
    while (this.length > 0) yield this.shift() as T;
  }
}

/** Remembers the last `limit` keys. */
export class Recent<Key> {
  readonly #keys = new Set<Key>();
  readonly #order = new Fifo<Key>();
  readonly #limit: number;

  constructor(limit: number) {
    this.#limit = limit;
  }

  has(key: Key): boolean {
    return this.#keys.has(key);
  }

  /** Says whether the key is new. */
  add(key: Key): boolean {
    if (this.#keys.has(key)) return false;
    this.#keys.add(key);
    this.#order.push(key);
    if (this.#keys.size > this.#limit) this.#keys.delete(this.#order.shift() as Key);
    return true;
  }
}

function secondReader(): ConclaveError {
  return new ConclaveError("invalid_argument", "There is a reader already. Read from one loop only.");
}

/** Items for one reader at a time. What was pushed before the end can still be read. */
export class Feed<T> extends Fifo<T> {
  readonly #changed = new Condition();
  #ended = false;
  #waiting = false;
  #loop: object | undefined;

  override push(item: T): void {
    super.push(item);
    this.#changed.notify();
  }

  end(): void {
    this.#ended = true;
    this.#changed.notify();
  }

  /** Resolves when an item waits, the feed has ended or `signal` has fired. It takes nothing. */
  async ready(signal: AbortSignal): Promise<void> {
    if (this.#waiting) throw secondReader();
    this.#waiting = true;
    while (this.length === 0 && !this.#ended && !signal.aborted) await this.#changed.wait(signal).catch(ignore);
    this.#waiting = false;
  }

  /** Not a generator, because a generator cannot be returned from while it waits. */
  read(signal?: AbortSignal): AsyncIterableIterator<T> {
    const over = new AbortController();
    let started = false;
    let waiting: Promise<void> | undefined;
    const loop: AsyncIterableIterator<T> = {
      [Symbol.asyncIterator]: () => loop,
      next: async () => {
        // A loop that was left without being ended gives way to a later one.
        if (!over.signal.aborted && (this.#waiting || (started && this.#loop !== loop))) throw secondReader();
        started = true;
        if (!over.signal.aborted) {
          this.#loop = loop;
          waiting = this.ready(over.signal).finally(onAbort(signal, () => over.abort()));
          await waiting;
        }
        throwIfAborted(signal);
        if (over.signal.aborted || this.length === 0) return { done: true, value: undefined };
        return { done: false, value: this.shift() as T };
      },
      return: async () => {
        over.abort();
        await waiting;
        return { done: true, value: undefined };
      },
    };
    return loop;
  }
}
