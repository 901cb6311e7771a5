import { ConclaveError } from "./errors.js";

/** Subscribes to typed events. `Events` maps each name to its listener's arguments. */
export interface EventSource<Events extends Record<keyof Events, unknown[]>> {
  /** Adds a listener, unless the event has it already. Throws `invalid_argument` if it is no function. */
  on<Name extends keyof Events>(event: Name, listener: (...args: Events[Name]) => void): this;
  /** Removes a listener, if the event has it. */
  off<Name extends keyof Events>(event: Name, listener: (...args: Events[Name]) => void): this;
}

export class Emitter<Events extends Record<keyof Events, unknown[]>> implements EventSource<Events> {
  readonly #listeners = new Map<keyof Events, Set<(...args: never) => void>>();

  on<Name extends keyof Events>(event: Name, listener: (...args: Events[Name]) => void): this {
    if (typeof listener !== "function") throw new ConclaveError("invalid_argument", "A listener must be a function.");
    this.#listeners.set(event, (this.#listeners.get(event) ?? new Set()).add(listener));
    return this;
  }

  off<Name extends keyof Events>(event: Name, listener: (...args: Events[Name]) => void): this {
    this.#listeners.get(event)?.delete(listener);
    return this;
  }

  /** Calls each listener, and says whether there was one. A listener that throws cannot disturb the caller. */
  emit<Name extends keyof Events>(event: Name, ...args: Events[Name]): boolean {
    const listeners = [...(this.#listeners.get(event) ?? [])] as Array<(...args: Events[Name]) => void>;
    for (const listener of listeners) {
      try {
        listener(...args);
      } catch (error) {
        this.listenerFailed(error, event);
      }
    }
    return listeners.length > 0;
  }

  /** By default the listener's own exception is raised outside the library's stack. */
  protected listenerFailed(error: unknown, _event: keyof Events): void {
    queueMicrotask(() => {
      throw error;
    });
  }
}
