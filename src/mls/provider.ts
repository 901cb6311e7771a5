// Cipher suite 2 for ts-mls. Every operation is synchronous node:crypto behind the promise that ts-mls asks for.
import { randomFillSync, sign, timingSafeEqual, verify } from "node:crypto";
import type { CiphersuiteImpl } from "ts-mls/crypto/ciphersuite.js";
import { copy } from "../core/bytes.js";
import { sha256 } from "../core/crypto.js";
import { generateKeyPair, type KeyPair, keyPairOf, privateKeyObject, publicKeyObject } from "../core/keys.js";
import { hpke } from "./hpke.js";
import { expand, HASH_BYTES, hmac, plain } from "./primitives.js";

/** ts-mls signs with a bare scalar; its pair, and with that its key object, lives as long as that array does. */
const signers = new WeakMap<Uint8Array, KeyPair>();

function signerOf(scalar: Uint8Array): KeyPair {
  let keys = signers.get(scalar);
  if (!keys || !sameSecret(keys.privateKey, scalar)) {
    keys = keyPairOf(copy(scalar));
    signers.set(scalar, keys);
  }
  return keys;
}

function sameSecret(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && timingSafeEqual(a, b);
}

/** Public keys are uncompressed points of 65 bytes and signatures are DER, as RFC 9420 §5.1 has them. */
export const suite: CiphersuiteImpl = {
  name: "MLS_128_DHKEMP256_AES128GCM_SHA256_P256",
  hpke,
  hash: {
    digest: async (data) => plain(sha256(data)),
    mac: async (key, data) => plain(hmac(key, data)),
    verifyMac: async (key, mac, data) => sameSecret(mac, hmac(key, data)),
  },
  kdf: {
    size: HASH_BYTES,
    extract: async (salt, ikm) => plain(hmac(salt, ikm)),
    expand: async (prk, info, length) => plain(expand(prk, info, length)),
  },
  signature: {
    sign: async (signKey, message) => plain(sign("sha256", message, privateKeyObject(signerOf(signKey)))),
    async verify(publicKey, message, signature) {
      try {
        return verify("sha256", message, publicKeyObject(publicKey), signature);
      } catch {
        return false;
      }
    },
    async keygen() {
      const { publicKey, privateKey } = generateKeyPair();
      return { publicKey: plain(publicKey), signKey: privateKey };
    },
  },
  rng: { randomBytes: (length) => randomFillSync(new Uint8Array(length)) },
};

/**
 * Runs checks that verify many signatures, with the verifying spread over Node's thread pool. Inside `work` every
 * signature passes for the moment, so its result must not be used before this resolves. Says whether they all held.
 */
export async function verifyingInParallel(work: (deferring: CiphersuiteImpl) => Promise<void>): Promise<boolean> {
  const verdicts: Array<Promise<boolean>> = [];
  const defer = async (publicKey: Uint8Array, message: Uint8Array, signature: Uint8Array): Promise<boolean> => {
    const verdict = new Promise<boolean>((resolve) => {
      verify("sha256", message, publicKeyObject(publicKey), signature, (error, valid) => resolve(!error && valid));
    });
    verdicts.push(verdict.catch(() => false));
    return true;
  };
  await work({ ...suite, signature: { ...suite.signature, verify: defer } });
  return (await Promise.all(verdicts)).every(Boolean);
}
