import type { KeyObject } from "node:crypto";
import type { JWTPayload } from "jose";
import { utf8, view } from "../core/bytes.js";
import { sha256 } from "../core/crypto.js";
import { publicJwk } from "../core/keys.js";
import { Documents } from "./documents.js";
import { algorithmsOf, parseIssuerKeys } from "./jwt-keys.js";
import { type KeyLookup, signedClaims } from "./jwt-signature.js";
import type { JwtIdentityOptions, JwtRequest, JwtVerifierOptions } from "./options.js";
import { checkGroups, createVerifier } from "./policy.js";
import {
  CLOCK_SKEW_MS,
  checkSeconds,
  encodeProof,
  invalid,
  isRecord,
  isStrings,
  NOT_YET_VALID,
  parseObject,
  periodFlaw,
  untrusted,
} from "./proof.js";
import { renewing } from "./renewal.js";
import { follow, followTrusted, parsePrivateKey } from "./source.js";
import type { Identity, Subject, Verifier } from "./types.js";

type SigningOptions = Extract<JwtIdentityOptions, { key: unknown }>;
type GetToken = (request: JwtRequest) => string | Promise<string>;

interface SigningKey {
  key: KeyObject;
  alg: string;
  kid: string | undefined;
}

const MAX_DATE_MS = 8.64e15;

function checkParties({ issuer, audience = "conclave" }: { issuer?: string; audience?: string }): {
  issuer?: string;
  audience: string;
} {
  const isText = (value: unknown): boolean => typeof value === "string" && value !== "";
  if (isText(audience) && (issuer === undefined || isText(issuer))) return { issuer, audience };
  throw invalid("A JWT's issuer and audience must be strings that are not empty.");
}

function requestFor({ name, publicKey }: Subject): Omit<JwtRequest, "signal"> {
  const { crv, kty, x, y } = publicJwk(publicKey);
  const thumbprint = view(sha256(utf8(JSON.stringify({ crv, kty, x, y })))).toString("base64url");
  return { name, thumbprint, binding: `urn:conclave:1:${thumbprint}:${encodeURIComponent(name)}` };
}

/** Why the claims do not prove this agent now, if they do not. */
function flawOf(claims: JWTPayload, agent: Subject, atMs?: number): string | undefined {
  const { name, thumbprint, binding } = requestFor(agent);
  if (typeof claims.exp !== "number" || typeof claims.sub !== "string") return "lacks exp or sub";
  const bound = isRecord(claims.cnf) ? claims.cnf.jkt === thumbprint : [claims.aud].flat().includes(binding);
  if (!bound) return "is not bound to this agent's key by cnf.jkt or aud";
  if ((claims.conclave_name ?? name) !== name) return "is for another name";
  return periodFlaw((claims.nbf ?? 0) * 1000, claims.exp * 1000, atMs);
}

function parseSigningKey(text: string, where: string): SigningKey {
  const key = parsePrivateKey(text, where);
  const { alg: wanted, kid } = parseObject(text) ?? {};
  const alg = algorithmsOf(key).find((each) => wanted === undefined || each === wanted);
  if (alg) return { key, alg, kid: typeof kid === "string" ? kid : undefined };
  throw invalid(
    `${where} holds a key that cannot sign JWTs. Use P-256, P-384, P-521, Ed25519 or RSA, with an alg that fits.`,
  );
}

function signer(options: SigningOptions, signingKey: () => SigningKey): GetToken {
  const { issuer, audience } = checkParties(options);
  const ttlSeconds = checkSeconds(options.ttlSeconds ?? 3600, "ttlSeconds");
  const groups = options.groups && checkGroups(options.groups);
  return async ({ name, thumbprint }) => {
    const { SignJWT } = await import("jose");
    const { key, alg, kid } = signingKey();
    return new SignJWT({ iss: issuer, aud: audience, sub: name, groups, cnf: { jkt: thumbprint }, conclave_name: name })
      .setProtectedHeader({ alg, kid, typ: "JWT" })
      .setIssuedAt()
      .setExpirationTime(Math.ceil(Date.now() / 1000) + ttlSeconds)
      .sign(key);
  };
}

function fromTokens(getToken: GetToken, sources?: Array<() => unknown>): Identity {
  return renewing(async (agent, signal) => {
    const { decodeJwt } = await import("jose");
    const token = String(await getToken({ ...requestFor(agent), signal })).trim();
    let claims: JWTPayload;
    try {
      claims = decodeJwt(token);
    } catch {
      throw invalid("getToken must give a JWT in compact form.");
    }
    // Other agents see the proof, so a plain bearer token must never leave.
    const flaw = flawOf(claims, agent);
    if (flaw) throw invalid(`The issuer's token ${flaw}, so it was not used. Check the issuer's settings.`);
    const expiresAt = new Date(Math.min((claims.exp as number) * 1000, MAX_DATE_MS));
    return { bytes: encodeProof("JWT", { token }), expiresAt };
  }, sources);
}

/**
 * Proves a name with a JWT that is signed with `key` or fetched by `getToken`, and renewed at half its life. Throws
 * `invalid_argument` for a bad key or option. Once no valid token is left, proving gives `unavailable` if `getToken`
 * fails, `invalid_argument` if its token has expired or is not bound to the agent, and `too_large` if it exceeds 12 KiB.
 */
export function jwtIdentity(options: JwtIdentityOptions): Identity {
  const { key, getToken } = { ...options } as Partial<SigningOptions> & { getToken?: GetToken };
  if (key === undefined && typeof getToken === "function") return fromTokens(getToken.bind(options));
  if (key === undefined || getToken !== undefined) throw invalid("jwtIdentity takes either key or getToken.");
  const signingKey = follow(key, "JWT signing key", parseSigningKey);
  return fromTokens(signer(options as SigningOptions, signingKey), [signingKey]);
}

function keyLookup(options: JwtVerifierOptions): (signal: AbortSignal | undefined) => KeyLookup {
  const { keys } = options;
  if (!isRecord(keys) || !("url" in keys)) {
    const current = followTrusted(keys, "JWT keys", parseIssuerKeys);
    return () => current;
  }
  const url = URL.canParse(keys.url) ? new URL(keys.url) : undefined;
  const local = url?.protocol === "http:" && ["127.0.0.1", "[::1]", "localhost"].includes(url.hostname);
  if (!url || (url.protocol !== "https:" && !local)) throw invalid("The address of JWT keys must begin with https://.");
  if (!options.issuer) throw invalid("JWT keys from an address need an issuer, as several issuers may share them.");
  const documents = new Documents(options, (text) => parseIssuerKeys(text, "The document"));
  return (signal) => (mayBeKept) => documents.get(url, () => mayBeKept, signal);
}

/**
 * Checks JWTs. Their `groups` claim gives the agent's groups. Throws `invalid_argument` for bad keys or options.
 * Verifying gives `untrusted`, or `unavailable` while the keys cannot be read or fetched.
 */
export function jwtVerifier(options: JwtVerifierOptions): Verifier {
  const keysUntil = keyLookup({ ...options });
  const parties = checkParties(options);

  return createVerifier("JWT", options, async ({ token }, agent, signal, atMs = Date.now()) => {
    const { errors } = await import("jose");
    // jose allows the tolerance after `exp` too, which `flawOf` takes back.
    const checks = { ...parties, clockTolerance: CLOCK_SKEW_MS / 1000, currentDate: new Date(atMs) };
    const claims = await signedClaims(token as string, keysUntil(signal), checks).catch((error: unknown) => {
      if (error instanceof errors.JWTExpired) throw untrusted("its token has expired");
      if (!(error instanceof errors.JWTClaimValidationFailed)) throw error;
      const early = error.claim === "nbf" && error.reason === "check_failed";
      throw untrusted(`its token ${early ? NOT_YET_VALID : `has the wrong ${error.claim}`}`);
    });
    if (!claims) throw untrusted("its token is not signed by a trusted key");
    const flaw = flawOf(claims, agent, atMs);
    if (flaw) throw untrusted(`its token ${flaw}`);
    const serials = typeof claims.jti === "string" ? [claims.jti] : [];
    return { subject: claims.sub as string, groups: isStrings(claims.groups) ? claims.groups : [], serials };
  });
}
