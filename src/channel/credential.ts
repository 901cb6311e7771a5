// What a leaf or a key package says about its holder.
import { equal, hex } from "../core/bytes.js";
import { parse } from "../core/codec.js";
import { sha256 } from "../core/crypto.js";
import { Credential } from "../core/generated/channel.js";
import { keyId } from "../core/keys.js";
import { MAX_PROOF_BYTES } from "../core/limits.js";
import { isRosterName } from "../core/names.js";
import { readKeyPackage } from "../mls/index.js";
import { invalid } from "./signed.js";

/** A leaf of the tree, or a key package that would become one. */
export interface Keyed {
  readonly signatureKey: Uint8Array;
  readonly credential: Uint8Array;
}

export interface Holder extends Credential {
  /** The member's id. */
  readonly id: string;
  readonly key: Uint8Array;
}

/** Epochs share most of their leaves, so each is read once. */
const holders = new WeakMap<Uint8Array, Holder>();

export function holderOf({ signatureKey, credential }: Keyed): Holder {
  let holder = holders.get(credential);
  if (holder?.key !== signatureKey) {
    const read = credential.length <= MAX_PROOF_BYTES + 1024 ? parse(Credential, credential) : undefined;
    if (!read || !isRosterName(read.name)) throw invalid("a credential is malformed");
    holder = { ...read, id: keyId(signatureKey), key: signatureKey };
    holders.set(credential, holder);
  }
  return holder;
}

/** Names a key package in answers and refusals. */
export function packageId({ signatureKey, credential }: Keyed): string {
  return hex(sha256(signatureKey, credential).subarray(0, 16));
}

/** A valid key package, with what it says. */
export interface Offer {
  readonly id: string;
  readonly holder: Holder;
  readonly keyPackage: Uint8Array;
  readonly encryptionKey: Uint8Array;
}

/** Throws unless the key package is valid, for this channel, and the signer's own. */
export async function readOffer(keyPackage: Uint8Array, channel: string, signer: Uint8Array): Promise<Offer> {
  if (keyPackage.length > MAX_PROOF_BYTES + 4096) throw invalid("its key package is too large");
  const read = await readKeyPackage(keyPackage);
  const holder = holderOf(read);
  if (holder.channel !== channel || !equal(holder.key, signer)) throw invalid("its key package is someone else's");
  return { id: packageId(read), holder, keyPackage, encryptionKey: read.encryptionKey };
}
