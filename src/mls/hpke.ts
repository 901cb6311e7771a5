// HPKE (RFC 9180) in base mode, with DHKEM(P-256, HKDF-SHA256), HKDF-SHA256 and AES-128-GCM.
import { createECDH } from "node:crypto";
import type { Hpke, PrivateKey, PublicKey } from "ts-mls/crypto/hpke.js";
import { copy, EMPTY, utf8 } from "../core/bytes.js";
import { CURVE, generateKeyPair, type KeyPair, keyPairOf } from "../core/keys.js";
import {
  decryptAead,
  encryptAead,
  expand,
  HASH_BYTES,
  hmac,
  isPoint,
  KEY_BYTES,
  NONCE_BYTES,
  plain,
} from "./primitives.js";

const KEM = Buffer.from("HPKE-v1KEM\x00\x10", "latin1");
const SUITE = Buffer.from("HPKE-v1HPKE\x00\x10\x00\x01\x00\x01", "latin1");
const BASE_MODE = Uint8Array.of(0);
const PSK_ID_HASH = labeledExtract(SUITE, EMPTY, "psk_id_hash", EMPTY);

function labeledExtract(scope: Uint8Array, salt: Uint8Array, label: string, ikm: Uint8Array): Uint8Array {
  return hmac(salt, scope, utf8(label), ikm);
}

function labeledExpand(scope: Uint8Array, prk: Uint8Array, label: string, info: Uint8Array, size: number): Uint8Array {
  return plain(expand(prk, Buffer.concat([Uint8Array.of(size >> 8, size & 0xff), scope, utf8(label), info]), size));
}

/** §4.1, ExtractAndExpand. */
function sharedSecret(dh: Uint8Array, enc: Uint8Array, recipient: Uint8Array): Uint8Array {
  const prk = labeledExtract(KEM, EMPTY, "eae_prk", dh);
  return labeledExpand(KEM, prk, "shared_secret", Buffer.concat([enc, recipient]), HASH_BYTES);
}

/** §5.1. Gives the function that expands the context's `key`, `base_nonce` and `exp`. */
function keySchedule(shared: Uint8Array, info: Uint8Array): Schedule {
  const context = Buffer.concat([BASE_MODE, PSK_ID_HASH, labeledExtract(SUITE, EMPTY, "info_hash", info)]);
  const secret = labeledExtract(SUITE, shared, "secret", EMPTY);
  return (label, size) => labeledExpand(SUITE, secret, label, context, size);
}
type Schedule = (label: "key" | "base_nonce" | "exp", size: number) => Uint8Array;

function setUpSender(recipient: Uint8Array, info: Uint8Array): { enc: Uint8Array; schedule: Schedule } {
  const ephemeral = createECDH(CURVE);
  const enc = plain(ephemeral.generateKeys());
  return { enc, schedule: keySchedule(sharedSecret(ephemeral.computeSecret(recipient), enc, recipient), info) };
}

function setUpRecipient(privateKey: Uint8Array, enc: Uint8Array, info: Uint8Array): Schedule {
  const own = createECDH(CURVE);
  own.setPrivateKey(privateKey);
  return keySchedule(sharedSecret(own.computeSecret(checkedPoint(enc)), enc, own.getPublicKey()), info);
}

function exported(schedule: Schedule, context: Uint8Array, length: number): Uint8Array {
  return labeledExpand(SUITE, schedule("exp", HASH_BYTES), "sec", context, length);
}

/** §7.1.3: the first candidate that is a scalar of the curve. */
export function deriveKeyPair(ikm: Uint8Array): KeyPair {
  const prk = labeledExtract(KEM, EMPTY, "dkp_prk", ikm);
  for (let counter = 0; ; counter++) {
    try {
      return keyPairOf(labeledExpand(KEM, prk, "candidate", Uint8Array.of(counter), HASH_BYTES));
    } catch (error) {
      if (counter === 255) throw error;
    }
  }
}

function checkedPoint(bytes: Uint8Array): Uint8Array {
  if (!isPoint(bytes)) throw new RangeError("Not an uncompressed P-256 point.");
  return bytes;
}

// ts-mls types its keys as WebCrypto's but only ever hands them back, so here a key is its serialised form.
const bytesOf = (key: PublicKey | PrivateKey): Uint8Array => key as unknown as Uint8Array;
const asKey = <Key extends PublicKey | PrivateKey>(bytes: Uint8Array): Key => copy(bytes) as unknown as Key;

function asKeys(pair: KeyPair): { publicKey: PublicKey; privateKey: PrivateKey } {
  return { publicKey: asKey(pair.publicKey), privateKey: asKey(pair.privateKey) };
}

export const hpke: Hpke = {
  keyLength: KEY_BYTES,
  nonceLength: NONCE_BYTES,
  async seal(publicKey, plaintext, info, aad = EMPTY) {
    const { enc, schedule } = setUpSender(bytesOf(publicKey), info);
    return { enc, ct: encryptAead(schedule("key", KEY_BYTES), schedule("base_nonce", NONCE_BYTES), aad, plaintext) };
  },
  async open(privateKey, enc, ciphertext, info, aad = EMPTY) {
    const schedule = setUpRecipient(bytesOf(privateKey), enc, info);
    return plain(decryptAead(schedule("key", KEY_BYTES), schedule("base_nonce", NONCE_BYTES), aad, ciphertext));
  },
  async exportSecret(publicKey, context, length, info) {
    const { enc, schedule } = setUpSender(bytesOf(publicKey), info);
    return { enc, secret: exported(schedule, context, length) };
  },
  importSecret: async (privateKey, context, enc, length, info) =>
    exported(setUpRecipient(bytesOf(privateKey), enc, info), context, length),
  importPublicKey: async (bytes) => asKey(checkedPoint(bytes)),
  importPrivateKey: async (bytes) => asKey(bytes),
  exportPublicKey: async (key) => copy(bytesOf(key)),
  exportPrivateKey: async (key) => copy(bytesOf(key)),
  deriveKeyPair: async (ikm) => asKeys(deriveKeyPair(ikm)),
  generateKeyPair: async () => asKeys(generateKeyPair()),
  encryptAead: async (key, nonce, aad, plaintext) => encryptAead(key, nonce, aad ?? EMPTY, plaintext),
  decryptAead: async (key, nonce, aad, ciphertext) => plain(decryptAead(key, nonce, aad ?? EMPTY, ciphertext)),
};
