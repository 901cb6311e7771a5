import { errors, type JWTPayload } from "jose";
import { ConclaveError } from "../../core/errors.js";
import { Documents } from "../../identity/documents.js";
import { parseIssuerKeys } from "../../identity/jwt-keys.js";
import { type KeyLookup, signedClaims } from "../../identity/jwt-signature.js";
import { isRecord } from "../../identity/proof.js";
import { follow } from "../../identity/source.js";
import { isLoopback, withoutBrackets } from "../../transport/address.js";
import type { RelayJwtOptions } from "../options.js";
import { type Grant, grantUntil, principalName, unauthenticated } from "./grant.js";

/** For `nbf`, where an issuer's clock runs ahead. Expiry gets no grace. */
const CLOCK_TOLERANCE_SECONDS = 30;
const EXPIRED = "The JWT has expired. Give auth.token as a function that returns a fresh one.";

function keySource(jwks: string): KeyLookup {
  if (!/^\w+:\/\//.test(jwks)) {
    return follow({ file: jwks }, "JWKS", parseIssuerKeys);
  }
  const url = URL.canParse(jwks) ? new URL(jwks) : undefined;
  const local = url?.protocol === "http:" && isLoopback(withoutBrackets(url.hostname));
  if (!url || !(local || url.protocol === "https:")) {
    throw new ConclaveError("invalid_argument", "The JWKS must be an https:// URL, or the path of a file.");
  }
  const documents = new Documents({}, (text) => parseIssuerKeys(text, "The JWKS"));
  return (mayBeKept) => documents.get(url, () => mayBeKept, undefined);
}

/** An agent's proof of its name is such a token. Those lie in public cards, and may come from the relay's own issuer. */
function isKeyBound({ cnf, aud }: JWTPayload): boolean {
  return (isRecord(cnf) && "jkt" in cnf) || [aud].flat().some((each) => String(each).startsWith("urn:conclave:1:"));
}

/** Gives the check of a bearer token. Throws `invalid_argument` if the key set is named wrongly. */
export function jwtAdmission({ jwks, issuer, audience }: RelayJwtOptions): (token: string) => Promise<Grant> {
  const keysFor = keySource(jwks);
  const rules = { issuer, audience, requiredClaims: ["exp", "sub"], clockTolerance: CLOCK_TOLERANCE_SECONDS };

  const lookUp: KeyLookup = async (mayBeKept) => {
    try {
      return await keysFor(mayBeKept);
    } catch (cause) {
      // The client is not at fault, and must try again.
      throw new ConclaveError("unavailable", "The relay cannot get its issuer's keys.", { cause });
    }
  };

  async function verified(token: string): Promise<JWTPayload> {
    const claims = await signedClaims(token, lookUp, rules).catch((error: unknown) => {
      if (error instanceof ConclaveError) throw error;
      if (error instanceof errors.JWTExpired) throw unauthenticated(EXPIRED);
      if (error instanceof errors.JWTClaimValidationFailed) {
        throw unauthenticated(`The JWT's "${error.claim}" claim is missing, or is not what the relay requires.`);
      }
      throw unauthenticated("The credential is no JWT, and the relay knows no such API key.");
    });
    if (claims) return claims;
    throw unauthenticated("The JWT is not signed by a key that the relay trusts.");
  }

  return async (token) => {
    const claims = await verified(token);
    const { sub, exp = 0 } = claims;
    if (isKeyBound(claims)) {
      throw unauthenticated("The JWT is bound to a key, so it is no bearer token. Get a separate one for the relay.");
    }
    if (typeof sub !== "string" || sub === "") throw unauthenticated(`The JWT's "sub" claim must be a name.`);
    return grantUntil(principalName("jwt", sub), exp * 1000, EXPIRED);
  };
}
