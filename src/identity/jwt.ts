import type { KeyObject } from "node:crypto";
import type { JWTPayload } from "jose";
import { utf8, view } from "../core/bytes.js";
import { sha256 } from "../core/crypto.js";
import { publicJwk } from "../core/keys.js";
import { Documents, type FetchOptions } from "./documents.js";
import { algorithmsOf, type IssuerKey, parseIssuerKeys } from "./jwt-keys.js";
import { checkGroups, createVerifier, type SubjectTrustOptions } from "./policy.js";
import {
  CLOCK_SKEW_MS,
  checkSeconds,
  encodeProof,
  invalid,
  isRecord,
  isStrings,
  periodFlaw,
  untrusted,
} from "./proof.js";
import { renewing } from "./renewal.js";
import { follow, followTrusted, parsePrivateKey, type TextSource } from "./source.js";
import type { Identity, Subject, Verifier } from "./types.js";

/** What a token is wanted for. It must hold `thumbprint` as `cnf.jkt`, or `binding` among its audiences. */
export interface JwtRequest {
  name: string;
  /** The RFC 7638 thumbprint of the agent's key. */
  thumbprint: string;
  /** The key and the name as one audience, for issuers such as SPIRE that add no claims. */
  binding: string;
  /** Fires after 10 seconds. */
  signal: AbortSignal;
}

/** For an agent that signs its own tokens. */
export interface JwtSigningOptions {
  /** The issuer's private key, in PEM or as a JWK. */
  key: TextSource;
  /** The `kid` header. Default none. */
  keyId?: string;
  /** The `iss` claim. Default none. */
  issuer?: string;
  /** The `aud` claim. Default "conclave". */
  audience?: string;
  /** The `sub` claim. Default: the agent's name. */
  subject?: string;
  /** The `groups` claim. Default none. */
  groups?: string[];
  /** Default 3600. */
  ttlSeconds?: number;
}

export interface JwtVerifierOptions extends SubjectTrustOptions, FetchOptions {
  /** PEM keys or certificates, a JWKS or a SPIRE JWT bundle; or their https:// address (http:// on loopback only). */
  keys: TextSource | { url: string };
  /** The `iss` that a token must have. Required with a `url`, where many issuers may share keys. */
  issuer?: string;
  /** The `aud` that a token must include. Default "conclave". */
  audience?: string;
}

const DEFAULT_AUDIENCE = "conclave";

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

function parseSigningKey(text: string, where: string): KeyObject {
  const key = parsePrivateKey(text, where);
  if (algorithmsOf(key).length > 0) return key;
  throw invalid(`${where} holds a key that cannot sign JWTs. Use P-256, P-384, P-521, Ed25519 or RSA.`);
}

function signer(options: JwtSigningOptions, key: () => KeyObject): (request: JwtRequest) => Promise<string> {
  const { keyId, issuer, audience = DEFAULT_AUDIENCE, subject } = options;
  const ttlSeconds = checkSeconds(options.ttlSeconds ?? 3600, "ttlSeconds");
  const groups = options.groups && checkGroups(options.groups);
  return async ({ name, thumbprint }) => {
    const { SignJWT } = await import("jose");
    const signingKey = key();
    const claims = { iss: issuer, aud: audience, sub: subject ?? name, groups };
    return new SignJWT({ ...claims, cnf: { jkt: thumbprint }, conclave_name: name })
      .setProtectedHeader({ alg: algorithmsOf(signingKey)[0] as string, kid: keyId, typ: "JWT" })
      .setIssuedAt()
      .setExpirationTime(Math.ceil(Date.now() / 1000) + ttlSeconds)
      .sign(signingKey);
  };
}

function fromTokens(
  getToken: (request: JwtRequest) => string | Promise<string>,
  sources?: Array<() => unknown>,
): Identity {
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
    return { bytes: encodeProof("JWT", { token }), expiresAt: new Date((claims.exp as number) * 1000) };
  }, sources);
}

/**
 * Proves a name with a JWT that is signed with `key` or fetched by `getToken`, and renewed at half its life. Throws
 * `invalid_argument` for a bad key. Proving gives `unavailable` if `getToken` fails and no valid token is left.
 */
export function jwtIdentity(
  options: JwtSigningOptions | { getToken(request: JwtRequest): string | Promise<string> },
): Identity {
  const { key, getToken } = { ...options } as { key?: TextSource; getToken?: (request: JwtRequest) => string };
  if (key === undefined && typeof getToken === "function") return fromTokens(getToken.bind(options));
  if (key === undefined || getToken !== undefined) throw invalid("jwtIdentity takes either key or getToken.");
  const signingKey = follow(key, "JWT signing key", parseSigningKey);
  return fromTokens(signer(options as JwtSigningOptions, signingKey), [signingKey]);
}

type KeyLookup = (suffice: (keys: IssuerKey[]) => boolean, signal?: AbortSignal) => IssuerKey[] | Promise<IssuerKey[]>;

function keyLookup(options: JwtVerifierOptions): KeyLookup {
  const { keys } = options;
  if (!isRecord(keys) || !("url" in keys)) return followTrusted(keys, "JWT keys", parseIssuerKeys);
  const url = URL.canParse(keys.url) ? new URL(keys.url) : undefined;
  const local = url?.protocol === "http:" && ["127.0.0.1", "[::1]", "localhost"].includes(url.hostname);
  if (!url || (url.protocol !== "https:" && !local)) throw invalid("The address of JWT keys must begin with https://.");
  if (!options.issuer) throw invalid("JWT keys from an address need an issuer, as several issuers may share them.");
  const documents = new Documents(options, (text) => parseIssuerKeys(text, "The document"));
  return (suffice, signal) => documents.get(url, suffice, signal);
}

/** Checks JWTs. Their `groups` claim gives the agent's groups. Throws `invalid_argument` for bad keys or options. */
export function jwtVerifier(options: JwtVerifierOptions): Verifier {
  const lookUp = keyLookup({ ...options });
  const { issuer, audience = DEFAULT_AUDIENCE } = options;
  if (issuer === "" || !audience) throw invalid("A JWT verifier's issuer and audience must not be empty.");

  return createVerifier("JWT", options, async ({ token }, agent, signal, atMs) => {
    const { decodeJwt, decodeProtectedHeader, errors, jwtVerify } = await import("jose");
    const { alg = "", kid } = decodeProtectedHeader(token as string);
    const { sub } = decodeJwt(token as string);
    const fits = (each: IssuerKey): boolean =>
      algorithmsOf(each.key).includes(alg) &&
      (each.alg === undefined || each.alg === alg) &&
      (each.kid === undefined || kid === undefined || each.kid === kid) &&
      (each.trustDomain === undefined || String(sub).startsWith(`spiffe://${each.trustDomain}/`));

    for (const { key } of (await lookUp((keys) => keys.some(fits), signal)).filter(fits)) {
      let claims: JWTPayload;
      try {
        const checks = { algorithms: [alg], issuer, audience, clockTolerance: CLOCK_SKEW_MS / 1000 };
        claims = (await jwtVerify(token as string, key, { ...checks, currentDate: new Date(atMs ?? Date.now()) }))
          .payload;
      } catch (error) {
        if (error instanceof errors.JWSSignatureVerificationFailed) continue;
        if (error instanceof errors.JWTExpired) throw untrusted("its token has expired");
        if (error instanceof errors.JWTClaimValidationFailed) throw untrusted(`its token has the wrong ${error.claim}`);
        throw error;
      }
      const flaw = flawOf(claims, agent, atMs);
      if (flaw) throw untrusted(`its token ${flaw}`);
      const serials = typeof claims.jti === "string" ? [claims.jti] : [];
      return { subject: claims.sub as string, groups: isStrings(claims.groups) ? claims.groups : [], serials };
    }
    throw untrusted("its token is not signed by a trusted key");
  });
}
