// Public-key encryption of single messages outside a group.
import { utf8 } from "../core/bytes.js";
import type { KeyPair } from "../core/keys.js";
import { hpke } from "./hpke.js";
import { POINT_BYTES } from "./primitives.js";

const info = (label: string): Uint8Array => utf8(`Conclave 1 ${label}`);

/** HPKE's encapsulated key, then its ciphertext. Rejects if the key is no point of the curve. */
export async function seal(publicKey: Uint8Array, label: string, plaintext: Uint8Array): Promise<Uint8Array> {
  const { enc, ct } = await hpke.seal(await hpke.importPublicKey(publicKey), plaintext, info(label));
  return Buffer.concat([enc, ct]);
}

/** Gives `undefined` unless the bytes were sealed to this key under this label. */
export async function unseal(keys: KeyPair, label: string, sealed: Uint8Array): Promise<Uint8Array | undefined> {
  const key = await hpke.importPrivateKey(keys.privateKey);
  const [enc, ciphertext] = [sealed.subarray(0, POINT_BYTES), sealed.subarray(POINT_BYTES)];
  return hpke.open(key, enc, ciphertext, info(label)).catch(() => undefined);
}
