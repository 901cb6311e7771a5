/** Sets a key, or deletes it when the value is `undefined`. */
export type Write = readonly [key: string, value: Uint8Array | undefined];

/**
 * An agent's state: an ordered map with atomic writes and one writer. Keys are ASCII and hold nothing secret. Calls
 * throw `storage`, or `closed` after `close`. Neither side changes a value once it has been handed over.
 */
export interface Store {
  /** Whether the state outlives the process. */
  readonly persistent: boolean;
  get(key: string): Uint8Array | undefined;
  /** The entries whose keys start with `prefix`, in key order. */
  scan(prefix: string, options?: { after?: string; limit?: number }): Array<[key: string, value: Uint8Array]>;
  /** The keys that start with `prefix`, in order, without reading their values. */
  keys(prefix: string, options?: { limit?: number; reverse?: boolean }): string[];
  /**
   * Applies all of the writes, in order, or none. They survive the death of the process; with `flush`, a loss of power
   * too.
   */
  write(writes: readonly Write[], options?: { flush?: boolean }): void;
  /** Erases from the files what was deleted or overwritten, and gives up the lock. */
  close(): void;
}
