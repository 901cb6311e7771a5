import { nextTurn } from "../core/async.js";
import type { Store, Write } from "../store/store.js";

/** Numbers as parts of keys, so that they sort. */
export function ordinal(value: number): string {
  return value.toString(16).padStart(12, "0");
}

/** One channel's part of the store. Writes are staged, so that all that one step changes lands together. */
export class Rows {
  readonly #staged = new Map<string, Uint8Array | undefined>();
  #flush = false;

  constructor(
    readonly store: Store,
    readonly prefix: string,
  ) {}

  get(key: string): Uint8Array | undefined {
    return this.store.get(this.prefix + key);
  }

  /** The stored entries of a folder, by their names within it. */
  scan(folder: string): Array<[name: string, value: Uint8Array]> {
    const start = this.prefix + folder;
    return this.store.scan(start).map(([key, value]) => [key.slice(start.length), value]);
  }

  names(folder: string, options?: { limit?: number; reverse?: boolean }): string[] {
    const start = this.prefix + folder;
    return this.store.keys(start, options).map((key) => key.slice(start.length));
  }

  set(key: string, value: Uint8Array | undefined): void {
    this.#staged.set(this.prefix + key, value);
  }

  /** Stages a value that is read only after a restart, so a store in memory is spared making it. */
  keep(key: string, value: (() => Uint8Array) | undefined): void {
    if (this.store.persistent) this.set(key, value?.());
  }

  /** Stages a write outside this channel's part. */
  setGlobal(key: string, value: Uint8Array | undefined): void {
    this.#staged.set(key, value);
  }

  /** Stages the deletion of a folder, of what is staged for it too. */
  clear(folder: string): void {
    const start = this.prefix + folder;
    for (const key of this.#staged.keys()) if (key.startsWith(start)) this.#staged.set(key, undefined);
    for (const key of this.store.keys(start)) this.#staged.set(key, undefined);
  }

  /** Makes the next commit survive a loss of power: it holds keys that nothing could bring back. */
  demandFlush(): void {
    this.#flush = true;
  }

  /** If it throws, the writes stay staged. */
  commit(): void {
    if (this.#staged.size === 0) return;
    this.store.write([...this.#staged], { flush: this.#flush });
    this.#staged.clear();
    this.#flush = false;
  }

  /** Writes at once, apart from what is staged. */
  writeNow(writes: readonly Write[]): void {
    this.store.write(writes.map(([key, value]) => [this.prefix + key, value]));
  }

  /** Deletes a folder of any size, a little at a time. */
  async purge(folder: string): Promise<void> {
    for (let names = this.names(folder, { limit: 16 }); names.length > 0; names = this.names(folder, { limit: 16 })) {
      this.writeNow(names.map((name) => [folder + name, undefined]));
      await nextTurn();
    }
  }
}

export function rowsOf(store: Store, folder: string): Rows {
  return new Rows(store, `c/${folder}/`);
}

/** The folders of the channels that are open, that have ended with messages left, or that are being erased. */
export function foldersOf(store: Store, list: "channel/" | "ended/" | "trash/"): string[] {
  return store.keys(list).map((key) => key.slice(list.length));
}
