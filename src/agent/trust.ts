// An agent's `identity` and `trust` options, as its channels use them.
import { abortable } from "../core/async.js";
import { asConclaveError, ConclaveError, hasCode } from "../core/errors.js";
import { MAX_PROOF_BYTES } from "../core/limits.js";
import { OtherKind } from "../identity/proof.js";
import type { Identity, Proof, Subject, Verifier } from "../identity/types.js";

const isVerifier = (value: unknown): value is Verifier => typeof (value as Verifier | undefined)?.verify === "function";

/** One verifier that accepts what any of the given ones does, or none if none is given. */
export function combineTrust(trust: Verifier | Verifier[] | undefined, identity: unknown): Verifier | undefined {
  if (trust === undefined) return isVerifier(identity) ? identity : undefined;
  const verifiers = [trust].flat();
  if (!verifiers.every(isVerifier)) {
    throw new ConclaveError(
      "invalid_argument",
      "trust must be a verifier from agent-conclave/identity, or a list of them.",
    );
  }
  if (verifiers.length <= 1) return verifiers[0];
  return {
    async verify(proof, subject, options): Promise<{ groups: string[] }> {
      const errors: unknown[] = [];
      for (const verifier of verifiers) {
        try {
          return await verifier.verify(proof, subject, options);
        } catch (error) {
          errors.push(error);
        }
      }
      // If one could not tell, the proof may yet be good.
      const doubt = errors.find((error) => hasCode(error, "unavailable", "timeout"));
      throw doubt ?? errors.find((error) => !(error instanceof OtherKind)) ?? errors[0];
    },
  };
}

export function prover(
  identity: Identity | undefined,
  subject: Subject,
): (signal: AbortSignal) => Promise<Proof | undefined> {
  return async (signal) => {
    if (!identity) return undefined;
    try {
      const proof = await abortable(identity.prove(subject, { signal }), signal);
      if (proof.bytes.length <= MAX_PROOF_BYTES) return proof;
      throw new ConclaveError(
        "too_large",
        "The proof of this agent's name exceeds 12 KiB. Shorten its chain or claims.",
      );
    } catch (error) {
      throw asConclaveError(error, "unavailable", "The agent's identity gave no proof of its name.");
    }
  };
}
