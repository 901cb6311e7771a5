// An agent's `identity` and `trust` options, as its channels use them.
import { isDate, isUint8Array } from "node:util/types";
import { abortable } from "../core/async.js";
import { asConclaveError, ConclaveError, hasCode } from "../core/errors.js";
import { MAX_PROOF_BYTES } from "../core/limits.js";
import { invalid, isRecord, isStrings, OtherKind, untrusted } from "../identity/proof.js";
import type { Identity, Proof, Subject, Verifier } from "../identity/types.js";

const isVerifier = (value: unknown): value is Verifier => typeof (value as Verifier | undefined)?.verify === "function";

/** A user's verifier that resolves with `false`, or with anything else but groups, has not accepted the proof. */
function checkAcceptance(result: unknown): { groups: string[] } {
  if (isRecord(result) && isStrings(result.groups)) return { groups: [...result.groups] };
  throw untrusted("the verifier did not resolve with { groups }");
}

/** One verifier that accepts what any of the given ones does, or none if none is given. */
export function combineTrust(trust: Verifier | Verifier[] | undefined, identity: unknown): Verifier | undefined {
  if (trust === undefined && !isVerifier(identity)) return undefined;
  const verifiers = [trust === undefined ? identity : trust].flat();
  // Without `trust` a moderator admits unproven names, which is not what an empty list says.
  if (verifiers.length === 0 || !verifiers.every(isVerifier)) {
    throw invalid("trust must be a verifier from agent-conclave/identity, or a list of at least one.");
  }
  return {
    async verify(proof, subject, options): Promise<{ groups: string[] }> {
      const errors: unknown[] = [];
      for (const verifier of verifiers) {
        try {
          return checkAcceptance(await verifier.verify(proof, subject, options));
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

function checkProof(proof: Proof | undefined): Proof {
  const expiresAt = proof?.expiresAt;
  const dated = expiresAt === undefined || (isDate(expiresAt) && expiresAt.getTime() > 0);
  if (!isUint8Array(proof?.bytes) || !dated) {
    throw invalid("An identity must give { bytes, expiresAt }: a Uint8Array and, if the proof expires, a valid Date.");
  }
  if (proof.bytes.length <= MAX_PROOF_BYTES) return proof;
  throw new ConclaveError("too_large", "The proof of this agent's name exceeds 12 KiB. Shorten its chain or claims.");
}

export function prover(
  identity: Identity | undefined,
  subject: Subject,
): (signal: AbortSignal) => Promise<Proof | undefined> {
  return async (signal) => {
    if (!identity) return undefined;
    try {
      return checkProof(await abortable(identity.prove(subject, { signal }), signal));
    } catch (error) {
      throw asConclaveError(error, "unavailable", "The agent's identity gave no proof of its name.");
    }
  };
}
