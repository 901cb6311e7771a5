import { type Codec, encode, parse } from "../core/codec.js";
import { sha256 } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import type { Signed } from "../core/generated/roster.js";
import { type KeyPair, sign, verify } from "../core/keys.js";

type ChannelLabel = "link" | "head" | "notice" | "plea" | "answer" | "refusal" | "join" | "settled";
export type Label = ChannelLabel | "card" | "invitation" | "decline" | "offer" | "dial";

export function signAs<T>(keys: KeyPair, label: Label, codec: Codec<T>, message: T): Signed {
  const body = encode(codec, message);
  return { body, signer: keys.publicKey, signature: sign(keys, label, body) };
}

/** The body, if it is well-formed and its stated signer signed it. Whether that signer counts is for the caller. */
export function readSigned<T>(signed: Signed | undefined, label: Label, codec: Codec<T>): T | undefined {
  return signed && verify(signed.signer, label, signed.body, signed.signature) ? parse(codec, signed.body) : undefined;
}

/** Leaves out the signature, because anyone can turn one ECDSA signature into another. */
export function signedHash(signed: Signed): Uint8Array {
  return sha256(signed.signer, signed.body);
}

/** Why a record does not count. */
export function invalid(reason: string): ConclaveError {
  return new ConclaveError("invalid_argument", reason);
}

/** Why a well-formed record or call is not allowed. */
export function forbidden(reason: string): ConclaveError {
  return new ConclaveError("not_permitted", reason);
}
