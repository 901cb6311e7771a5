// Key packages, and what every leaf of a group must look like.
import { generateKeyPackageWithKey, type KeyPackage, verifyKeyPackage } from "ts-mls/keyPackage.js";
import { decodeLeafNode, encodeLeafNode, type LeafNode, verifyLeafNodeSignatureKeyPackage } from "ts-mls/leafNode.js";
import { defaultLifetime } from "ts-mls/lifetime.js";
import { copy, equal } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import type { KeyPair } from "../core/keys.js";
import { isPoint } from "./primitives.js";
import { suite } from "./provider.js";
import { decodeMessage, decodeWhole, encodeMessage, ensure, refusing } from "./wire.js";

/** Both lie in the ranges that RFC 9420 §17 reserves for private use. */
export const NOTE_PROPOSAL = 0xf0c1;
export const CONTEXT_EXTENSION = 0xf0c2;

const MAX_CREDENTIAL_BYTES = 32 * 1024;
const MAX_CAPABILITIES = 64;
const SCALAR_BYTES = 32;

/** Who sits, or asks to sit, in a leaf. */
export interface Occupant {
  readonly signatureKey: Uint8Array;
  /** The content of a basic credential, which MLS does not interpret. */
  readonly credential: Uint8Array;
}

export interface Leaf extends Occupant {
  readonly index: number;
}

export function occupantOf(leaf: LeafNode): Occupant {
  ensure(leaf.credential.credentialType === "basic", "a credential is not a basic one");
  return { signatureKey: leaf.signaturePublicKey, credential: leaf.credential.identity };
}

export function basicCredential(identity: Uint8Array): LeafNode["credential"] {
  if (identity.length > MAX_CREDENTIAL_BYTES) {
    throw new ConclaveError("too_large", `A credential may have ${MAX_CREDENTIAL_BYTES} bytes. Use a smaller proof.`);
  }
  return { credentialType: "basic", identity: copy(identity) };
}

/** The checks that ts-mls lacks. A leaf that failed one would break later commits or Welcomes of other members. */
export function checkLeaf(leaf: LeafNode): void {
  ensure(occupantOf(leaf).credential.length <= MAX_CREDENTIAL_BYTES, "a credential is too large");
  ensure(isPoint(leaf.hpkePublicKey), "an encryption key is not on the curve");
  ensure(leaf.extensions.length === 0, "a leaf has extensions");
  const { versions, ciphersuites, credentials, proposals, extensions } = leaf.capabilities;
  ensure(Object.values(leaf.capabilities).flat().length <= MAX_CAPABILITIES, "a leaf lists too many capabilities");
  ensure(
    versions.includes("mls10") &&
      ciphersuites.includes(suite.name) &&
      credentials.includes("basic") &&
      proposals.includes(NOTE_PROPOSAL) &&
      extensions.includes(CONTEXT_EXTENSION),
    "a leaf lacks a capability that the group needs",
  );
  if (leaf.leafNodeSource === "key_package") {
    // Members' clocks differ, so a lifetime that one could be outside of would let them disagree.
    const { notBefore, notAfter } = leaf.lifetime;
    ensure(notBefore === 0n && notAfter >= defaultLifetime.notAfter, "a lifetime does not cover all time");
  }
}

/** All but the two signatures. */
export function checkKeyPackage(keyPackage: KeyPackage): void {
  ensure(keyPackage.cipherSuite === suite.name, "a key package is for another cipher suite");
  ensure(keyPackage.extensions.length === 0, "a key package has extensions");
  ensure(isPoint(keyPackage.initKey), "an init key is not on the curve");
  ensure(!equal(keyPackage.initKey, keyPackage.leafNode.hpkePublicKey), "an init key is also the encryption key");
  checkLeaf(keyPackage.leafNode);
}

/** A copy that does not keep alive the whole commit that the leaf came in. */
export function detach<Node extends LeafNode>(leaf: Node): Node {
  return decodeWhole(decodeLeafNode, encodeLeafNode(leaf)) as Node;
}

export function generateKeyPackage(
  keys: KeyPair,
  credential: Uint8Array,
): ReturnType<typeof generateKeyPackageWithKey> {
  return generateKeyPackageWithKey(
    basicCredential(credential),
    {
      versions: ["mls10"],
      ciphersuites: [suite.name],
      extensions: [CONTEXT_EXTENSION],
      proposals: [NOTE_PROPOSAL],
      credentials: ["basic"],
    },
    defaultLifetime,
    [],
    { signKey: keys.privateKey, publicKey: copy(keys.publicKey) },
    suite,
  );
}

export function decodeKeyPackage(bytes: Uint8Array): KeyPackage {
  return decodeMessage("mls_key_package", bytes).keyPackage;
}

export function splitSecrets(secrets: Uint8Array): { initKey: Uint8Array; leafKey: Uint8Array } {
  ensure(secrets.length === 2 * SCALAR_BYTES, "the key package's secrets are malformed");
  return { initKey: secrets.subarray(0, SCALAR_BYTES), leafKey: copy(secrets.subarray(SCALAR_BYTES)) };
}

/**
 * A key package for one join. `secrets` holds its two private keys and not the signing key. Erase it after the join,
 * since it opens the Welcome again. Throws `too_large` for a credential over 32 KiB.
 */
export function createKeyPackage(
  keys: KeyPair,
  credential: Uint8Array,
): Promise<{ keyPackage: Uint8Array; secrets: Uint8Array }> {
  return refusing("Cannot make a key package", async () => {
    const { publicPackage, privatePackage } = await generateKeyPackage(keys, credential);
    return {
      keyPackage: encodeMessage({ wireformat: "mls_key_package", keyPackage: publicPackage }),
      secrets: Uint8Array.of(...privatePackage.initPrivateKey, ...privatePackage.hpkePrivateKey),
    };
  });
}

/** Validates a key package so fully that adding it can fail only for a duplicate key. Throws `invalid_argument`. */
export function readKeyPackage(bytes: Uint8Array): Promise<Occupant & { readonly encryptionKey: Uint8Array }> {
  return refusing("The key package is invalid", async () => {
    const keyPackage = decodeKeyPackage(bytes);
    checkKeyPackage(keyPackage);
    const leaf = keyPackage.leafNode;
    ensure(await verifyLeafNodeSignatureKeyPackage(leaf, suite.signature), "its leaf's signature is wrong");
    ensure(await verifyKeyPackage(keyPackage, suite.signature), "its signature is wrong");
    return { ...occupantOf(leaf), encryptionKey: leaf.hpkePublicKey };
  });
}
