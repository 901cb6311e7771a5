import { ConclaveError } from "./errors.js";

export interface Deferred<T> {
  readonly promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

/** A promise with its controls. Rejecting it is harmless when nobody waits. */
export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((yes, no) => {
    resolve = yes;
    reject = no;
  });
  promise.catch(ignore);
  return { promise, resolve, reject };
}

export function ignore(): void {}

/** The signal's reason if that is a `ConclaveError`, else `aborted`. */
export function abortError(signal: AbortSignal): ConclaveError {
  if (signal.reason instanceof ConclaveError) return signal.reason;
  return new ConclaveError("aborted", "The call was aborted by its signal.", { cause: signal.reason });
}

/** Also refuses what is no signal, such as its controller. */
export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal && hasFired(signal)) throw abortError(signal);
}

function hasFired(signal: AbortSignal): boolean {
  if (typeof signal.aborted === "boolean") return signal.aborted;
  throw new ConclaveError("invalid_argument", "signal must be an AbortSignal, such as controller.signal.");
}

/** Stops waiting when the signal fires. The work itself goes on. */
export function abortable<T>(promise: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const settled = promise.then(resolve, reject);
    const stop = onAbort(signal, () => reject(abortError(signal)));
    void settled.then(stop);
  });
}

const abortHandlers = new WeakMap<AbortSignal, Set<() => void>>();

/**
 * Runs `handler` when the signal fires, or now if it has. Returns the way to unsubscribe. Any number of handlers
 * share one listener, because Node scans its listeners on each change and prints a warning past ten.
 */
export function onAbort(signal: AbortSignal | undefined, handler: () => void): () => void {
  if (!signal) return ignore;
  if (hasFired(signal)) {
    handler();
    return ignore;
  }
  let handlers = abortHandlers.get(signal);
  if (!handlers) {
    const all = new Set<() => void>();
    const fire = (): void => {
      for (const each of all) each();
      all.clear();
    };
    signal.addEventListener("abort", fire, { once: true });
    abortHandlers.set(signal, all);
    handlers = all;
  }
  handlers.add(handler);
  return () => void handlers.delete(handler);
}

/** The longest delay that `setTimeout` honours. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    throwIfAborted(signal);
    const timer = setTimeout(
      () => {
        stop();
        resolve();
      },
      Math.min(ms, MAX_TIMER_MS),
    );
    const stop = onAbort(signal, () => {
      clearTimeout(timer);
      reject(abortError(signal as AbortSignal));
    });
  });
}

/** Lets timers and sockets have a turn. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

/** Runs `work` with a signal that fires on any of `signals`, at the timeout, and when the work ends. */
export async function scoped<T>(
  limits: { signals: Array<AbortSignal | undefined>; timeoutMs?: number; onTimeout?: () => ConclaveError },
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  for (const each of limits.signals) throwIfAborted(each);
  const controller = new AbortController();
  const stops = limits.signals.map((each) => onAbort(each, () => controller.abort(abortError(each as AbortSignal))));
  const { timeoutMs = Number.POSITIVE_INFINITY } = limits;
  const expire = (): void =>
    controller.abort(limits.onTimeout?.() ?? new ConclaveError("timeout", `No answer came within ${timeoutMs} ms.`));
  const timer = timeoutMs <= MAX_TIMER_MS ? setTimeout(expire, timeoutMs) : undefined;
  try {
    return await abortable(work(controller.signal), controller.signal);
  } finally {
    clearTimeout(timer);
    for (const stop of stops) stop();
    controller.abort(SCOPE_ENDED);
  }
}

const SCOPE_ENDED = new ConclaveError("closed", "The call that started this work has ended.");

/** The wait before retry number `attempt` (from 0): exponential, capped, with jitter. */
export function backoffMs(attempt: number, firstMs = 100, maxMs = 5000): number {
  return Math.min(maxMs, firstMs * 2 ** attempt) * (0.5 + Math.random() / 2);
}

/** Wakes everyone who waits for something to change. */
export class Condition {
  readonly #waiters = new Set<() => void>();

  notify(): void {
    if (this.#waiters.size === 0) return;
    for (const wake of [...this.#waiters]) wake();
  }

  /** Resolves at the next `notify`. */
  wait(signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      throwIfAborted(signal);
      const wake = (): void => {
        this.#waiters.delete(wake);
        stop();
        resolve();
      };
      this.#waiters.add(wake);
      const stop = onAbort(signal, () => {
        this.#waiters.delete(wake);
        reject(abortError(signal as AbortSignal));
      });
    });
  }
}

/** Node before 20.4 lacks the symbol. */
(Symbol as { asyncDispose?: symbol }).asyncDispose ??= Symbol.for("nodejs.asyncDispose");
