// Hashing, key derivation and authenticated encryption for everything outside MLS.
import { createCipheriv, createDecipheriv, createHash, createHmac, randomBytes } from "node:crypto";
import { EMPTY } from "./bytes.js";

const NONCE_BYTES = 12;
const TAG_BYTES = 16;

export function sha256(...parts: Uint8Array[]): Uint8Array {
  const hash = createHash("sha256");
  for (const part of parts) hash.update(part);
  return hash.digest();
}

/** 32 bytes for one purpose, from a uniformly random secret. */
export function derive(secret: Uint8Array, label: string, context: Uint8Array = EMPTY): Uint8Array {
  return createHmac("sha256", secret).update(`Conclave 1 ${label}\0`).update(context).digest();
}

/** AES-256-GCM under a random nonce: nonce, ciphertext, tag. */
export function box(key: Uint8Array, plaintext: Uint8Array, associated: Uint8Array = EMPTY): Uint8Array {
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv("aes-256-gcm", key, nonce).setAAD(associated);
  return Buffer.concat([nonce, cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
}

/** Opens a `box`, or gives `undefined` if it was not made with this key and associated data. */
export function unbox(key: Uint8Array, boxed: Uint8Array, associated: Uint8Array = EMPTY): Uint8Array | undefined {
  if (boxed.length < NONCE_BYTES + TAG_BYTES) return undefined;
  try {
    const decipher = createDecipheriv("aes-256-gcm", key, boxed.subarray(0, NONCE_BYTES));
    decipher.setAAD(associated).setAuthTag(boxed.subarray(-TAG_BYTES));
    const plaintext = decipher.update(boxed.subarray(NONCE_BYTES, -TAG_BYTES));
    decipher.final();
    return plaintext;
  } catch {
    return undefined;
  }
}
