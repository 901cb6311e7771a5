import { ConclaveError } from "../core/errors.js";
import { MemoryStore } from "./memory.js";
import type { Store } from "./store.js";

export interface StoreOptions {
  dataDir?: string | undefined;
  passphrase?: string | undefined;
}

/**
 * Opens the store in `dataDir`, creating it if need be, or else one in memory. Rejects with `locked`, `storage`,
 * `unsupported_version`, `unauthenticated` (a wrong passphrase) or `invalid_argument`.
 */
export async function openStore({ dataDir, passphrase }: StoreOptions = {}): Promise<Store> {
  if (passphrase !== undefined && (typeof passphrase !== "string" || passphrase === "")) {
    throw new ConclaveError("invalid_argument", "The passphrase must be a string that is not empty.");
  }
  if (dataDir === undefined) {
    if (passphrase === undefined) return new MemoryStore();
    throw new ConclaveError("invalid_argument", "A passphrase encrypts a dataDir. Give both, or neither.");
  }
  if (typeof dataDir !== "string" || dataDir === "" || dataDir.includes("\0")) {
    throw new ConclaveError("invalid_argument", "dataDir must be the path of a folder.");
  }
  const { openSqliteStore } = await import("./sqlite.js").catch((cause: unknown) => {
    const message = "SQLite could not be loaded. Install again without omitting optional dependencies.";
    throw new ConclaveError("storage", message, { cause });
  });
  return openSqliteStore(dataDir, passphrase);
}
