// Certificates and DID documents vouch for a holder's key. With a binding, that key vouches for one agent's name and key.
import { type KeyObject, sign, verify } from "node:crypto";
import { hex, utf8 } from "../core/bytes.js";
import { encodeProof, type Kind, periodFlaw, untrusted } from "./proof.js";
import { isStrongKey } from "./source.js";
import type { Proof, Subject } from "./types.js";

/** The signature covers the credential too, so it cannot be moved to another one for the same key. */
export function statement(kind: Kind, credential: unknown, agent: Subject, expiresAt?: number): Uint8Array {
  return utf8(`Conclave 1 binding\0${JSON.stringify([kind, credential, agent.name, hex(agent.publicKey), expiresAt])}`);
}

const digestFor = (key: KeyObject): string | null => (key.asymmetricKeyType === "ed25519" ? null : "sha256");

/** A proof made of a credential and a binding. `expiresAt` is in milliseconds since 1970. */
export function bind(
  kind: Kind,
  credential: unknown,
  key: KeyObject,
  agent: Subject,
  expiresAt: number,
): Required<Proof> {
  const signature = sign(digestFor(key), statement(kind, credential, agent, expiresAt), key).toString("base64url");
  return { bytes: encodeProof(kind, { credential, expiresAt, signature }), expiresAt: new Date(expiresAt) };
}

export function isBound(kind: Kind, body: Record<string, unknown>, key: KeyObject, agent: Subject): boolean {
  const { credential, expiresAt, signature } = body;
  if (typeof expiresAt !== "number" || typeof signature !== "string" || !isStrongKey(key)) return false;
  return verify(
    digestFor(key),
    statement(kind, credential, agent, expiresAt),
    key,
    Buffer.from(signature, "base64url"),
  );
}

/** Throws `untrusted` unless one of the keys has bound this agent, and that binding still lasts. */
export function checkBinding(
  kind: Kind,
  body: Record<string, unknown>,
  keys: KeyObject[],
  agent: Subject,
  atMs?: number,
): void {
  if (!keys.some((key) => isBound(kind, body, key, agent))) {
    throw untrusted("it was not signed for this name and key by the credential's holder");
  }
  const flaw = periodFlaw(0, body.expiresAt as number, atMs);
  if (flaw) throw untrusted(`it ${flaw}`);
}
