// P-256 signing keys: an agent's long-lived key, and the key inside a token.
import {
  createECDH,
  createPrivateKey,
  createPublicKey,
  createSign,
  createVerify,
  type JsonWebKey,
  type KeyObject,
} from "node:crypto";
import { hex, view } from "./bytes.js";
import { sha256 } from "./crypto.js";

export interface KeyPair {
  /** The uncompressed point, 65 bytes. */
  readonly publicKey: Uint8Array;
  /** The scalar, 32 bytes. */
  readonly privateKey: Uint8Array;
}

export const CURVE = "prime256v1";
const MAX_CACHED_KEYS = 4096;
const privateObjects = new WeakMap<KeyPair, KeyObject>();
const publicObjects = new Map<string, KeyObject>();

export function generateKeyPair(): KeyPair {
  const ecdh = createECDH(CURVE);
  const publicKey = ecdh.generateKeys();
  // Node drops the scalar's leading zeros.
  const scalar = ecdh.getPrivateKey();
  const privateKey = new Uint8Array(32);
  privateKey.set(scalar, 32 - scalar.length);
  return { publicKey, privateKey };
}

/** Throws if the bytes are no scalar of the curve. */
export function keyPairOf(privateKey: Uint8Array): KeyPair {
  const ecdh = createECDH(CURVE);
  ecdh.setPrivateKey(privateKey);
  return { publicKey: ecdh.getPublicKey(), privateKey };
}

/** The fingerprint of a public key, which is its agent's `id`. */
export function keyId(publicKey: Uint8Array): string {
  return hex(sha256(publicKey));
}

export function publicJwk(publicKey: Uint8Array): JsonWebKey {
  if (publicKey.length !== 65 || publicKey[0] !== 4) throw new RangeError("Not an uncompressed P-256 point.");
  const point = view(publicKey);
  return { kty: "EC", crv: "P-256", x: point.toString("base64url", 1, 33), y: point.toString("base64url", 33) };
}

/** Importing a key costs more than a signature does, so recent ones are kept. Throws on a point off the curve. */
export function publicKeyObject(publicKey: Uint8Array): KeyObject {
  const name = view(publicKey).toString("latin1");
  let key = publicObjects.get(name);
  if (!key) {
    key = createPublicKey({ key: publicJwk(publicKey), format: "jwk" });
    if (publicObjects.size >= MAX_CACHED_KEYS) publicObjects.delete(publicObjects.keys().next().value as string);
    publicObjects.set(name, key);
  }
  return key;
}

export function privateKeyObject(keys: KeyPair): KeyObject {
  let key = privateObjects.get(keys);
  if (!key) {
    const jwk = { ...publicJwk(keys.publicKey), d: view(keys.privateKey).toString("base64url") };
    key = createPrivateKey({ key: jwk, format: "jwk" });
    privateObjects.set(keys, key);
  }
  return key;
}

/** The label keeps a signature from counting for another purpose. No MLS signature begins with this prefix. */
const prefix = (label: string): string => `Conclave 1 ${label}\0`;

export function sign(keys: KeyPair, label: string, content: Uint8Array): Uint8Array {
  const signer = createSign("sha256").update(prefix(label)).update(content);
  return signer.sign({ key: privateKeyObject(keys), dsaEncoding: "ieee-p1363" });
}

/** False for a malformed key or signature too. */
export function verify(publicKey: Uint8Array, label: string, content: Uint8Array, signature: Uint8Array): boolean {
  try {
    const verifier = createVerify("sha256").update(prefix(label)).update(content);
    return verifier.verify({ key: publicKeyObject(publicKey), dsaEncoding: "ieee-p1363" }, signature);
  } catch {
    return false;
  }
}
