import { ignore, onAbort } from "../../core/async.js";
import type { Backend, Call, CallRequest } from "./call.js";

const CANCEL_MS = 5000;

/**
 * Cancels remote work when `signal` fires. Work can be cancelled only by its id, so the request that starts it is kept
 * open, for a while, until that id is known.
 */
export class Canceller {
  readonly #link = new AbortController();
  readonly #unsubscribe: () => void;
  readonly #caller: AbortSignal;
  readonly #pending: Set<Promise<unknown>>;
  #cancel: ((signal: AbortSignal) => Promise<unknown>) | undefined;
  #patience: NodeJS.Timeout | undefined;

  /** `pending` holds each cancellation while it is on its way. */
  constructor(signal: AbortSignal, pending: Set<Promise<unknown>>) {
    this.#caller = signal;
    this.#pending = pending;
    this.#unsubscribe = onAbort(signal, () => {
      if (this.#cancel) this.release();
      else this.#patience = setTimeout(() => this.release(), CANCEL_MS).unref();
    });
  }

  /** For the requests of the call. */
  get signal(): AbortSignal {
    return this.#link.signal;
  }

  /** Says how to cancel the work, or with `undefined` that it is over. */
  track(cancel: ((signal: AbortSignal) => Promise<unknown>) | undefined): void {
    this.#cancel = cancel;
    if (this.#caller.aborted) this.release();
  }

  /** Ends the call's requests, and cancels the work unless it is over. */
  release(): void {
    if (this.#link.signal.aborted) return;
    this.#unsubscribe?.();
    clearTimeout(this.#patience);
    this.#link.abort();
    const cancelling = this.#cancel?.(AbortSignal.timeout(CANCEL_MS)).catch(ignore);
    if (!cancelling) return;
    this.#pending.add(cancelling);
    void cancelling.then(() => this.#pending.delete(cancelling));
  }
}

/** Calls whose remote work is cancelled when they end early, and a `close` that waits for those cancellations. */
export function cancellable(
  follow: (request: CallRequest, canceller: Canceller) => Call,
): Pick<Backend, "call" | "close"> {
  const pending = new Set<Promise<unknown>>();
  return {
    async *call(request) {
      const canceller = new Canceller(request.signal, pending);
      try {
        yield* follow(request, canceller);
      } finally {
        canceller.release();
      }
    },
    close: async () => void (await Promise.all(pending)),
  };
}
