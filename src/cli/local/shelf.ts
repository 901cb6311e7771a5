import { existsSync } from "node:fs";
import { join } from "node:path";
import { utf8, view } from "../../core/bytes.js";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { openStore } from "../../store/open.js";
import type { Store } from "../../store/store.js";

const VERSION = 1;

/** A store of JSON values beside the agent's, under the same passphrase, that comes into being when first needed. */
export class Shelf {
  readonly #folder: string | undefined;
  readonly #passphrase: string | undefined;
  #store: Promise<Store> | undefined;

  /** Without a place, the store lives in memory. */
  constructor(place?: { home: string; name: string; passphrase: string | undefined }) {
    this.#folder = place && join(place.home, place.name);
    this.#passphrase = place?.passphrase;
  }

  get exists(): boolean {
    return this.#store !== undefined || (this.#folder !== undefined && existsSync(this.#folder));
  }

  /** Rejects with `unsupported_version`, before anything is written, if a newer Conclave has used the store. */
  open(): Promise<Store> {
    this.#store ??= this.#open().catch((error: unknown) => {
      this.#store = undefined;
      throw error;
    });
    return this.#store;
  }

  async #open(): Promise<Store> {
    const store = await openStore({ dataDir: this.#folder, passphrase: this.#passphrase });
    try {
      const version = store.get("version");
      if (!version) store.write([["version", encodeItem(VERSION)]]);
      else if (decodeItem(version) !== VERSION) {
        const message = `A newer Conclave wrote ${quoted(this.#folder ?? "", 300)}. Upgrade agent-conclave.`;
        throw new ConclaveError("unsupported_version", message);
      }
      return store;
    } catch (error) {
      store.close();
      throw error;
    }
  }

  async close(): Promise<void> {
    (await this.#store)?.close();
  }
}

/** A key that sorts by its number. */
export function numberedKey(prefix: string, number: number): string {
  return prefix + String(number).padStart(16, "0");
}

/** The highest number among the keys with this prefix, or 0. */
export function lastNumber(store: Store, prefix: string): number {
  return Number(store.keys(prefix, { limit: 1, reverse: true })[0]?.slice(prefix.length) ?? 0);
}

export function encodeItem(item: unknown): Uint8Array {
  return utf8(JSON.stringify(item));
}

export function decodeItem<T>(bytes: Uint8Array): T {
  try {
    return JSON.parse(view(bytes).toString());
  } catch {
    // The parser's complaint would quote the message.
    throw new ConclaveError(
      "storage",
      'The folder "unread" or "history" in the home is damaged. Restore or delete it.',
    );
  }
}
