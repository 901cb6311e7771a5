import { existsSync } from "node:fs";
import { join } from "node:path";
import { utf8, view } from "../../core/bytes.js";
import { ConclaveError } from "../../core/errors.js";
import { openStore } from "../../store/open.js";
import type { Store } from "../../store/store.js";

const VERSION = 1;

/** A store beside the agent's, under the same passphrase, that comes into being when it is first needed. */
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

  open(): Promise<Store> {
    this.#store ??= openStore({ dataDir: this.#folder, passphrase: this.#passphrase }).catch((error: unknown) => {
      this.#store = undefined;
      throw error;
    });
    return this.#store;
  }

  async close(): Promise<void> {
    (await this.#store)?.close();
  }
}

/** A key that sorts by its number. */
export function numberedKey(number: number): string {
  return String(number).padStart(16, "0");
}

export function encodeItem(item: object): Uint8Array {
  return utf8(JSON.stringify({ version: VERSION, item }));
}

export function decodeItem<T>(bytes: Uint8Array): T {
  const { version, item } = JSON.parse(view(bytes).toString());
  if (version === VERSION) return item;
  throw new ConclaveError("unsupported_version", "A newer Conclave has used this home. Upgrade agent-conclave.");
}
