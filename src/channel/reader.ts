// `messages()` and `receive()`: the application's end of the inbox.
import { abortError, Condition, MAX_TIMER_MS, nextTurn, onAbort, throwIfAborted } from "../core/async.js";
import type { Message, ReceiveOptions } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import type { Context } from "./context.js";
import type { Inbox } from "./inbox.js";

/** A reader with a backlog never waits, so it gives the event loop a turn after this much. */
const BYTES_PER_TURN = 1024 * 1024;
const COST_PER_MESSAGE = 512;
/** `receive` stops gathering at this size. */
const MAX_RECEIVE_BYTES = 16 * 1024 * 1024;
const DONE = { done: true, value: undefined } as const;

function secondReader(): ConclaveError {
  return new ConclaveError("invalid_argument", "This conversation has a reader already. Read it from one loop only.");
}

export class Reader {
  /** Runs once an ended channel's last message has been handled. */
  onDrained: (() => void) | undefined;
  readonly #stirred = new Condition();
  #busy = false;
  #closed = false;
  #loop: object | undefined;
  #sinceTurn = 0;

  constructor(
    private readonly context: Pick<Context, "signal" | "ending">,
    private readonly inbox: Inbox,
  ) {
    onAbort(context.signal, () => this.stir());
  }

  /** Wakes a waiting read. */
  stir(): void {
    this.#stirred.notify();
  }

  close(): void {
    this.#closed = true;
    this.stir();
  }

  keepUnhandled(): void {
    this.inbox.keepsGiven = true;
  }

  #take(): Message | undefined {
    const message = this.#closed || this.#sinceTurn > BYTES_PER_TURN ? undefined : this.inbox.take();
    if (message) this.#sinceTurn += COST_PER_MESSAGE + message.payload.length;
    return message;
  }

  /** The next message, or `undefined` once no more can come or `givenUp` holds. */
  async #wait(givenUp: () => boolean): Promise<Message | undefined> {
    const { signal } = this.context;
    this.#busy = true;
    try {
      while (!this.#closed) {
        const backlog = this.inbox.waiting > 0;
        if (backlog && this.#sinceTurn > BYTES_PER_TURN) await nextTurn();
        else if (backlog) await this.inbox.prepare();
        else if (signal.aborted) break;
        else if (!givenUp()) await this.#stirred.wait();
        this.#sinceTurn = 0;
        // Nothing is taken for a caller who has gone, or it would count as handled.
        if (givenUp()) return undefined;
        const message = this.#take();
        if (message) return message;
      }
    } catch (error) {
      if (!this.#closed) throw error;
    } finally {
      this.#busy = false;
    }
    if (this.context.ending) this.onDrained?.();
    else if (!this.#closed && abortError(signal).code !== "closed") throw abortError(signal);
    return undefined;
  }

  #begin(signal: AbortSignal | undefined): void {
    if (this.#busy) throw secondReader();
    throwIfAborted(signal);
    if (!this.#closed) this.inbox.acknowledge();
  }

  messages(signal: AbortSignal | undefined): AsyncIterableIterator<Message> {
    let started = false;
    let returned = false;
    const loop: AsyncIterableIterator<Message> = {
      [Symbol.asyncIterator]: () => loop,
      next: async () => {
        if (returned) return DONE;
        // A loop that was left without being ended gives way to a later one.
        if (started && this.#loop !== loop) throw secondReader();
        this.#begin(signal);
        started = true;
        this.#loop = loop;
        let value = this.#take();
        if (!value) {
          const stop = onAbort(signal, () => this.stir());
          value = await this.#wait(() => returned || signal?.aborted === true).finally(stop);
        }
        if (value) return { done: false, value };
        throwIfAborted(signal);
        return DONE;
      },
      return: async () => {
        returned = true;
        this.stir();
        // Lets a read that is waiting step aside before the caller starts another.
        await nextTurn();
        return DONE;
      },
    };
    return loop;
  }

  async receive({ timeoutMs = 5000, max = 1000, signal }: ReceiveOptions): Promise<Message[]> {
    if (!(timeoutMs >= 0) || !(max >= 1)) {
      throw new ConclaveError("invalid_argument", "timeoutMs must be 0 or more, and max 1 or more.");
    }
    if (this.#closed) throw new ConclaveError("closed", "The agent is closed.");
    this.#begin(signal);
    const first = this.#take() ?? (await this.#waitAtMost(timeoutMs, signal));
    const messages: Message[] = [];
    let bytes = 0;
    for (let message = first; message; message = this.#closed ? undefined : this.inbox.take()) {
      messages.push(message);
      bytes += message.payload.length;
      if (messages.length + 1 > max || bytes >= MAX_RECEIVE_BYTES) break;
    }
    this.#sinceTurn += bytes + COST_PER_MESSAGE * messages.length;
    return messages;
  }

  async #waitAtMost(timeoutMs: number, signal: AbortSignal | undefined): Promise<Message | undefined> {
    let late = false;
    const expire = (): void => {
      late = true;
      this.stir();
    };
    const timer = timeoutMs <= MAX_TIMER_MS ? setTimeout(expire, timeoutMs) : undefined;
    const stop = onAbort(signal, () => this.stir());
    try {
      const message = await this.#wait(() => signal?.aborted === true || (late && this.inbox.waiting === 0));
      if (message) return message;
      // An ended channel waits out the timeout too, so that a polling loop does not spin.
      while (timer && !late && !this.#closed && !signal?.aborted) await this.#stirred.wait();
      throwIfAborted(signal);
      if (this.#closed) throw new ConclaveError("closed", "The agent is closed.");
      return undefined;
    } finally {
      clearTimeout(timer);
      stop();
    }
  }
}
