import { timingSafeEqual } from "node:crypto";
import { throwIfAborted } from "../core/async.js";
import { utf8, view } from "../core/bytes.js";
import { derive, sha256 } from "../core/crypto.js";
import { statement } from "./binding.js";
import type { TrustOptions } from "./options.js";
import { createVerifier } from "./policy.js";
import { encodeProof, invalid, untrusted } from "./proof.js";
import type { Identity, Proof, Subject, Verifier } from "./types.js";

const MIN_SECRET_BYTES = 32;

/**
 * An identity and verifier for development: whoever knows the secret can claim any name. Anyone who sees a proof can
 * test guesses against it, so the secret must be random. Throws `invalid_argument` if it has fewer than 32 bytes.
 * Its proofs do not expire, since their holders could always make new ones. Verifying gives `untrusted`.
 */
export function sharedSecret(secret: string | Uint8Array, options: TrustOptions = {}): Identity & Verifier {
  const bytes = typeof secret === "string" ? utf8(secret) : secret;
  if (!(bytes instanceof Uint8Array) || bytes.length < MIN_SECRET_BYTES) {
    throw invalid('A shared secret needs at least 32 bytes. Make one with "openssl rand -hex 32".');
  }
  const key = sha256(bytes);
  const tagOf = (agent: Subject): Buffer => view(derive(key, "shared secret", statement("shared secret", null, agent)));
  const { names, blocklist } = options;

  return {
    ...createVerifier("shared secret", { names, blocklist }, ({ tag }, agent) => {
      const given = Buffer.from(typeof tag === "string" ? tag : "", "base64url");
      const wanted = tagOf(agent);
      if (given.length === wanted.length && timingSafeEqual(given, wanted)) return { subject: agent.name };
      throw untrusted("it was made with another secret, or for another name or key");
    }),
    async prove(agent, { signal } = {}): Promise<Proof> {
      throwIfAborted(signal);
      return { bytes: encodeProof("shared secret", { tag: tagOf(agent).toString("base64url") }) };
    },
  };
}
