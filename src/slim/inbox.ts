import { ignore, onAbort, sleep, throwIfAborted } from "../core/async.js";
import type { Message, ReceiveOptions } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { MAX_UNREAD_BYTES } from "../core/limits.js";
import { Feed } from "./collections.js";
import { weightOf } from "./content.js";

const weigh = ({ payload, headers, contentType }: Message): number => weightOf(payload, headers, contentType);

/** Messages that the application has yet to read. */
export class Inbox extends Feed<Message> {
  #bytes = 0;

  get full(): boolean {
    return this.#bytes >= MAX_UNREAD_BYTES;
  }

  /** Counts a message from its arrival, because it may be held back for a while before it is pushed. */
  reserve(message: Message): void {
    this.#bytes += weigh(message);
  }

  override shift(): Message | undefined {
    const message = super.shift();
    if (message) this.#bytes -= weigh(message);
    return message;
  }

  /** `agentClosed` cuts the wait short. */
  async receive(
    { timeoutMs = 5000, max = 1000, signal }: ReceiveOptions,
    agentClosed: AbortSignal,
  ): Promise<Message[]> {
    if (!(timeoutMs >= 0 && max >= 1)) {
      throw new ConclaveError("invalid_argument", "timeoutMs must be 0 or more, and max 1 or more.");
    }
    const over = new AbortController();
    const stop = (): void => over.abort();
    const unsubscribe = [onAbort(signal, stop), onAbort(agentClosed, stop)];
    const timeout = sleep(timeoutMs, over.signal).then(stop, ignore);
    try {
      await this.ready(over.signal);
      // An ended conversation waits out the timeout too, so that a polling loop does not spin.
      if (this.length === 0) await timeout;
    } finally {
      stop();
      for (const each of unsubscribe) each();
    }
    throwIfAborted(signal);
    if (this.length === 0) throwIfAborted(agentClosed);
    return Array.from({ length: Math.min(this.length, Math.floor(max)) }, () => this.shift() as Message);
  }
}
