// The frame around every proof: one byte of version, one of kind, then a body that the kind defines.
import { utf8, view } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { MAX_PROOF_BYTES } from "../core/limits.js";

const VERSION = 1;
const KINDS = { "shared secret": 1, JWT: 2, "X.509": 3, authority: 4, DID: 5 } as const;

export type Kind = keyof typeof KINDS;

/** How far an issuer's clock may be ahead. Expiry has no allowance, because proofs renew at half their life. */
export const CLOCK_SKEW_MS = 60_000;

export function untrusted(reason: string, cause?: unknown): ConclaveError {
  return new ConclaveError("untrusted", `The proof of identity was refused: ${reason}.`, cause ? { cause } : undefined);
}

/** A refusal that says nothing about the proof, except that it is for another verifier to judge. */
export class OtherKind extends ConclaveError {
  constructor(trusted: Kind) {
    super("untrusted", untrusted(`it is not of the trusted kind (${trusted})`).message);
  }
}

export function invalid(message: string): ConclaveError {
  return new ConclaveError("invalid_argument", message);
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function isStrings(value: unknown): value is string[] {
  return Array.isArray(value) && value.every((each) => typeof each === "string");
}

/** The object that the text holds, if any. The parser's error is dropped because it quotes its input. */
export function parseObject(text: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(text);
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

export function encodeProof(kind: Kind, body: object): Uint8Array {
  const bytes = Buffer.concat([Uint8Array.of(VERSION, KINDS[kind]), utf8(JSON.stringify(body))]);
  if (bytes.length <= MAX_PROOF_BYTES) return bytes;
  throw new ConclaveError("too_large", `The ${kind} proof exceeds 12 KiB. Use fewer claims, groups or certificates.`);
}

export function decodeProof(kind: Kind, proof: Uint8Array): Record<string, unknown> {
  if (proof.length === 0) throw untrusted("the agent gave none. Give it an identity");
  if (proof.length > MAX_PROOF_BYTES) throw untrusted("it exceeds 12 KiB");
  if ((proof[0] as number) > VERSION) {
    // To its caller a verifier only ever says yes, no or not now, so the version is the cause.
    const cause = new ConclaveError("unsupported_version", `The proof has version ${proof[0]}. Upgrade Conclave.`);
    throw untrusted("it comes from a newer Conclave. Upgrade this agent", cause);
  }
  if (proof[0] !== VERSION || proof[1] !== KINDS[kind]) throw new OtherKind(kind);
  const body = parseObject(view(proof).toString("utf8", 2));
  if (!body) throw untrusted("it is malformed");
  return body;
}

export const NOT_YET_VALID = "is not valid yet (check the clocks)";

/** What is wrong with a period of validity now, if anything. */
export function periodFlaw(notBeforeMs: number, notAfterMs: number, now = Date.now()): string | undefined {
  if (!(now < notAfterMs)) return "has expired";
  return notBeforeMs <= now + CLOCK_SKEW_MS ? undefined : NOT_YET_VALID;
}

const MAX_SECONDS = 100 * 366 * 86_400;

/** Checks a number of seconds that a user gave. */
export function checkSeconds(seconds: unknown, what: string): number {
  if (typeof seconds === "number" && Number.isInteger(seconds) && seconds > 0 && seconds <= MAX_SECONDS) return seconds;
  throw invalid(`${what} must be a whole number of seconds, from 1 to 100 years.`);
}
