// Finds the trusted key that signed a JWT.
import type { JWTClaimVerificationOptions, JWTPayload } from "jose";
import { algorithmsOf, type IssuerKey } from "./jwt-keys.js";

/** An issuer's keys. Without `mayBeKept`, a cache is to ask the issuer again, as often as it allows that. */
export type KeyLookup = (mayBeKept: boolean) => IssuerKey[] | Promise<IssuerKey[]>;

/**
 * The token's claims, or `undefined` if none of the issuer's keys signed it. Throws what `lookUp` does, and jose's error
 * if the token is malformed or its claims fail the checks.
 */
export async function signedClaims(
  token: string,
  lookUp: KeyLookup,
  checks: JWTClaimVerificationOptions,
): Promise<JWTPayload | undefined> {
  const { decodeJwt, decodeProtectedHeader, errors, jwtVerify } = await import("jose");
  const { alg = "", kid } = decodeProtectedHeader(token);
  const { sub } = decodeJwt(token);
  const fits = (each: IssuerKey): boolean =>
    algorithmsOf(each.key).includes(alg) &&
    (each.alg === undefined || each.alg === alg) &&
    (each.kid === undefined || kid === undefined || each.kid === kid) &&
    (each.trustDomain === undefined || String(sub).startsWith(`spiffe://${each.trustDomain}/`));

  const tryEach = async (keys: IssuerKey[]): Promise<JWTPayload | undefined> => {
    for (const { key } of keys.filter(fits)) {
      try {
        return (await jwtVerify(token, key, { ...checks, algorithms: [alg] })).payload;
      } catch (error) {
        if (!(error instanceof errors.JWSSignatureVerificationFailed)) throw error;
      }
    }
    return undefined;
  };

  const kept = await lookUp(true);
  const claims = await tryEach(kept);
  if (claims) return claims;
  // A new key need not have a new `kid`, or any, so only a failed signature shows that the keys may have rotated.
  const fresh = await lookUp(false);
  return fresh === kept ? undefined : tryEach(fresh);
}
