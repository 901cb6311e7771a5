import { createPrivateKey, createPublicKey, createSecretKey, type KeyObject } from "node:crypto";
import { decodeJwt, errors, type JWTPayload, jwtVerify, SignJWT } from "jose";
import { view } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { wholeNumber } from "./settings.js";
import {
  CLOCK_SKEW_SECONDS,
  type Claims,
  checkSecret,
  DEFAULT_TTL_SECONDS,
  readClaims,
  type Tokens,
  untrusted,
} from "./tokens.js";
import type { SlimJwt } from "./types.js";

const ALGORITHMS = /^([HRP]S(256|384|512)|ES(256|384)|EdDSA)$/;
/** Every message carries a token, and signing one can take a millisecond. */
const REUSE_MS = 1000;

function keysOf({ algorithm, key, trust = [] }: SlimJwt): { signing: KeyObject; verifying: KeyObject[] } {
  if (!ALGORITHMS.test(algorithm)) {
    throw new ConclaveError("invalid_argument", "jwt.algorithm must be one of SLIM's, such as HS256, ES256 or EdDSA.");
  }
  if (algorithm.startsWith("HS")) {
    if (trust.length > 0) throw new ConclaveError("invalid_argument", "jwt.trust has no use with an HS algorithm.");
    const secret = createSecretKey(checkSecret(key, "jwt.key"));
    return { signing: secret, verifying: [secret] };
  }
  try {
    return { signing: createPrivateKey(key), verifying: [key, ...trust].map((pem) => createPublicKey(pem)) };
  } catch (cause) {
    const message = "jwt.key must be a private key as PEM, and jwt.trust a list of public keys as PEM.";
    throw new ConclaveError("invalid_argument", message, { cause });
  }
}

export async function jwtTokens(options: SlimJwt, own: Claims): Promise<Tokens> {
  const { algorithm, issuer, audience } = options;
  const { signing, verifying } = keysOf(options);
  const ttlSeconds = wholeNumber(options.ttlSeconds ?? DEFAULT_TTL_SECONDS, "jwt.ttlSeconds", 10, 2 ** 31);
  const pubkey = view(own.publicKey).toString("base64");
  let latest: { token: string; at: number } | undefined;

  async function issue(): Promise<string> {
    const at = Date.now();
    if (latest && Math.abs(at - latest.at) < REUSE_MS) return latest.token;
    const iat = Math.floor(at / 1000);
    // Official clients read `aud` only as an array.
    const aud = audience === undefined ? undefined : [audience];
    const claims = { sub: own.subject, pubkey, iss: issuer, aud, iat, exp: iat + ttlSeconds };
    latest = { token: await new SignJWT(claims).setProtectedHeader({ typ: "JWT", alg: algorithm }).sign(signing), at };
    return latest.token;
  }

  async function payloadOf(token: string, expired: boolean): Promise<JWTPayload> {
    const clockTolerance = expired ? Number.MAX_SAFE_INTEGER : CLOCK_SKEW_SECONDS;
    const checks = { algorithms: [algorithm], issuer, audience, requiredClaims: ["exp"], clockTolerance };
    for (const key of verifying) {
      try {
        return (await jwtVerify(token, key, checks)).payload;
      } catch (error) {
        if (error instanceof errors.JWTExpired) throw untrusted("has expired");
        if (error instanceof errors.JWTClaimValidationFailed) throw untrusted(`has no acceptable "${error.claim}"`);
      }
    }
    throw untrusted(`is no ${algorithm} JWT from a trusted key`);
  }

  await issue().catch((cause) => {
    throw new ConclaveError("invalid_argument", `jwt.key is not a key for ${algorithm}.`, { cause });
  });
  return {
    issue,
    async verify(token, allow): Promise<Claims> {
      const payload = await payloadOf(token, allow?.expired ?? false);
      return readClaims(payload.sub, payload.pubkey ?? (payload.custom_claims as JWTPayload | undefined)?.pubkey);
    },
    subjectOf: (token) => decodeJwt(token).sub ?? "",
  };
}
