import { keyRange, storeClosed } from "./common.js";
import { SortedKeys } from "./sorted-keys.js";
import type { Store, Write } from "./store.js";

/** The store of an agent without a `dataDir`. */
export class MemoryStore implements Store {
  readonly persistent: boolean = false;
  #state: { values: Map<string, Uint8Array>; order: SortedKeys } | undefined = {
    values: new Map(),
    order: new SortedKeys(),
  };

  get(key: string): Uint8Array | undefined {
    return this.#open().values.get(key);
  }

  scan(prefix: string, options: { after?: string; limit?: number } = {}): Array<[key: string, value: Uint8Array]> {
    const { values, order } = this.#open();
    const keys = order.range(...keyRange(prefix, options.after), options.limit ?? Infinity, false);
    return keys.map((key) => [key, values.get(key) as Uint8Array]);
  }

  keys(prefix: string, options: { limit?: number; reverse?: boolean } = {}): string[] {
    return this.#open().order.range(...keyRange(prefix), options.limit ?? Infinity, options.reverse ?? false);
  }

  write(writes: readonly Write[], _options?: { flush?: boolean }): void {
    const { values, order } = this.#open();
    for (const [key, value] of writes) {
      if (value === undefined) {
        if (values.delete(key)) order.delete(key);
      } else {
        if (!values.has(key)) order.add(key);
        values.set(key, value);
      }
    }
  }

  close(): void {
    this.#state = undefined;
  }

  #open(): { values: Map<string, Uint8Array>; order: SortedKeys } {
    if (!this.#state) throw storeClosed();
    return this.#state;
  }
}
