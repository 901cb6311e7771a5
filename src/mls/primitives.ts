// The synchronous operations of cipher suite 2, on node:crypto.
import { createCipheriv, createDecipheriv, createHmac, ECDH } from "node:crypto";
import { CURVE } from "../core/keys.js";

export const HASH_BYTES = 32;
export const KEY_BYTES = 16;
export const NONCE_BYTES = 12;
export const TAG_BYTES = 16;
export const POINT_BYTES = 65;

/** HMAC-SHA256, which is HKDF-Extract too when the key is the salt. */
export function hmac(key: Uint8Array, ...parts: Uint8Array[]): Buffer {
  const mac = createHmac("sha256", key);
  for (const part of parts) mac.update(part);
  return mac.digest();
}

const FIRST_BLOCK = Uint8Array.of(1);

/** HKDF-Expand (RFC 5869 §2.3). Node offers it only joined to Extract, and MLS needs the two apart. */
export function expand(secret: Uint8Array, info: Uint8Array, length: number): Buffer {
  if (length > 255 * HASH_BYTES) throw new RangeError("HKDF cannot give that many bytes.");
  let block = hmac(secret, info, FIRST_BLOCK);
  if (length <= HASH_BYTES) return length === HASH_BYTES ? block : block.subarray(0, length);
  const output = Buffer.alloc(length);
  for (let counter = 2, filled = block.copy(output); filled < length; counter++) {
    block = hmac(secret, block, info, Uint8Array.of(counter));
    filled += block.copy(output, filled);
  }
  return output;
}

/** AES-128-GCM over the parts, in order. Gives the ciphertext in pieces, the tag last, for the caller to join once. */
export function encryptParts(key: Uint8Array, nonce: Uint8Array, aad: Uint8Array, parts: Uint8Array[]): Buffer[] {
  const cipher = createCipheriv("aes-128-gcm", key, nonce).setAAD(aad);
  const pieces = parts.map((part) => cipher.update(part));
  cipher.final();
  pieces.push(cipher.getAuthTag());
  return pieces;
}

export function encryptAead(key: Uint8Array, nonce: Uint8Array, aad: Uint8Array, plaintext: Uint8Array): Uint8Array {
  return plain(Buffer.concat(encryptParts(key, nonce, aad, [plaintext])));
}

/** Throws unless the ciphertext was made with this key, nonce and associated data. */
export function decryptAead(key: Uint8Array, nonce: Uint8Array, aad: Uint8Array, ciphertext: Uint8Array): Buffer {
  const decipher = createDecipheriv("aes-128-gcm", key, nonce, { authTagLength: TAG_BYTES });
  decipher.setAAD(aad).setAuthTag(ciphertext.subarray(-TAG_BYTES));
  const plaintext = decipher.update(ciphertext.subarray(0, -TAG_BYTES));
  decipher.final();
  return plaintext;
}

/** Whether the bytes are a point of P-256 in the uncompressed form, the only one that RFC 9420 §5.1.1 allows. */
export function isPoint(bytes: Uint8Array): boolean {
  if (bytes.length !== POINT_BYTES || bytes[0] !== 4) return false;
  try {
    ECDH.convertKey(bytes, CURVE);
    return true;
  } catch {
    return false;
  }
}

/** The same memory as a plain `Uint8Array`, whose `slice` copies, as ts-mls may assume and a `Buffer`'s does not. */
export function plain(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}
