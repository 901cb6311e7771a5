import { encode, parseStored } from "../core/codec.js";
import { ConclaveError } from "../core/errors.js";
import { StoredAgent } from "../core/generated/stored.js";
import { generateKeyPair, type KeyPair, keyPairOf } from "../core/keys.js";
import { quoted } from "../core/text.js";
import type { Store } from "../store/store.js";

/** The version of what the library keeps in the store, as opposed to the file's own. */
const VERSION = 1;

/** Makes the agent's long-lived key, and so binds a new store to the name for good. */
export function createOwnKey(store: Store, name: string): KeyPair {
  const keys = generateKeyPair();
  const stored = encode(StoredAgent, { version: VERSION, name, privateKey: keys.privateKey });
  store.write([["agent", stored]], { flush: true });
  return keys;
}

/** The agent's long-lived key, unless the store is new. */
export function loadOwnKey(store: Store, name: string): KeyPair | undefined {
  const value = store.get("agent");
  if (!value) return undefined;
  const stored = parseStored(StoredAgent, value);
  if (stored.version > VERSION) {
    throw new ConclaveError(
      "unsupported_version",
      "The data folder was written by a newer Conclave. Upgrade to open it.",
    );
  }
  if (stored.name !== name) {
    const message = `The data folder belongs to ${quoted(stored.name, 400)}. Use that name, or another folder.`;
    throw new ConclaveError("invalid_argument", message);
  }
  return keyPairOf(stored.privateKey);
}
