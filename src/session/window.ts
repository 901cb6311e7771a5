// The sender's half of flow control: holds sends back, in order, while the peer has not made room for them.
import type { Budget } from "../channel/host.js";
import { abortError, onAbort } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";

/** A send starts while less than this awaits the peer's grant, so one message of any size can pass. */
const WINDOW_BYTES = 4 * 1024 * 1024;
/** Room is asked for each time that this much more is in the log. */
const ASK_BYTES = WINDOW_BYTES / 4;

interface Held {
  start(): void;
  fail(error: ConclaveError): void;
}

export class Window {
  /** Running totals of cost: of the sends that were started, of those that have ended, and as the peer last granted. */
  #started = 0;
  #ended = 0;
  #granted = 0;
  #asked = 0;
  readonly #held = new Set<Held>();

  constructor(
    private readonly unconfirmed: Budget,
    private readonly ask: (sent: number) => void,
  ) {}

  get #hasRoom(): boolean {
    return this.#started - this.#granted < WINDOW_BYTES;
  }

  pass<T>(cost: number, send: () => Promise<T>, signal: AbortSignal | undefined): Promise<T> {
    if (this.#held.size === 0 && this.#hasRoom) return this.#start(cost, send);
    const { unconfirmed } = this;
    if (unconfirmed.used + cost > unconfirmed.limit) {
      throw new ConclaveError("overloaded", "256 MiB of sends wait for peers to read. Await some before sending more.");
    }
    unconfirmed.used += cost;
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        this.#held.delete(held);
        unconfirmed.release(cost);
        stop();
      };
      const held: Held = {
        start: () => {
          leave();
          resolve(this.#start(cost, send));
        },
        fail: (error) => {
          leave();
          reject(error);
        },
      };
      this.#held.add(held);
      const stop = onAbort(signal, () => held.fail(abortError(signal as AbortSignal)));
    });
  }

  #start<T>(cost: number, send: () => Promise<T>): Promise<T> {
    this.#started += cost;
    const ended = (): void => {
      this.#ended += cost;
      if (this.#ended - this.#asked < ASK_BYTES) return;
      this.#asked = this.#ended;
      this.ask(this.#asked);
    };
    const sending = send();
    sending.then(ended, ended);
    return sending;
  }

  /** `Infinity` lets everything go. */
  grant(total: number): void {
    this.#granted = Math.max(this.#granted, total);
    for (const held of this.#held) {
      if (!this.#hasRoom) return;
      held.start();
    }
  }

  reject(error: ConclaveError): void {
    for (const held of this.#held) held.fail(error);
  }
}
