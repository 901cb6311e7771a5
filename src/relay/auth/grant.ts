import { ConclaveError } from "../../core/errors.js";
import { printable } from "../../core/text.js";

/** The result of checking a client's credentials. */
export interface Grant {
  /** Whom limits are counted against. */
  readonly principal: string;
  /** Throws once the credentials have expired or been revoked. */
  check(): void;
}

const MAX_NAME_LENGTH = 512;

export function unauthenticated(message: string): ConclaveError {
  return new ConclaveError("unauthenticated", message);
}

/** The kind keeps a JWT's subject from sharing the limits of an API key with the same name. */
export function principalName(kind: "key" | "jwt" | "cert", name: string): string {
  return `${kind}:${printable(name.slice(0, MAX_NAME_LENGTH))}`;
}

/** A grant that lapses at a given time, and has not yet. */
export function grantUntil(principal: string, endMs: number, message: string): Grant {
  const check = (): void => {
    if (!(Date.now() < endMs)) throw unauthenticated(message);
  };
  check();
  return { principal, check };
}
