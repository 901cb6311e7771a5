// The keys that a JWT verifier trusts, in each form that issuers publish them.
import type { KeyObject } from "node:crypto";
import { invalid, isRecord, parseObject } from "./proof.js";
import { importJwk, parsePublicKeys } from "./source.js";

export interface IssuerKey {
  key: KeyObject;
  kid?: unknown;
  alg?: unknown;
  /** Set for a key from a SPIRE bundle, which speaks for that trust domain alone. */
  trustDomain?: string;
}

/** The JWS algorithms that a key can make, the usual one first. Neither `none` nor an HMAC is ever among them. */
export function algorithmsOf(key: KeyObject): string[] {
  if (key.asymmetricKeyType === "rsa") return ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"];
  if (key.asymmetricKeyType === "ed25519") return ["EdDSA", "Ed25519"];
  const byCurve: Record<string, string[]> = { prime256v1: ["ES256"], secp384r1: ["ES384"], secp521r1: ["ES512"] };
  return byCurve[key.asymmetricKeyDetails?.namedCurve ?? ""] ?? [];
}

/** RFC 7517 section 5: members of a set that are not understood are skipped. */
function fromSet(jwks: unknown, where: string, trustDomain?: string): IssuerKey[] {
  return (Array.isArray(jwks) ? jwks : []).filter(isRecord).flatMap((jwk) => {
    if (jwk.d !== undefined) throw invalid(`${where} holds a private key. Give the public key only.`);
    const signs = jwk.use === undefined || jwk.use === "sig" || jwk.use === "jwt-svid";
    const verifies = !Array.isArray(jwk.key_ops) || jwk.key_ops.includes("verify");
    const key = signs && verifies ? importJwk(jwk) : undefined;
    return key ? [{ key, kid: jwk.kid, alg: jwk.alg, trustDomain }] : [];
  });
}

function fromJson(json: Record<string, unknown>, where: string): IssuerKey[] {
  if (Array.isArray(json.keys)) return fromSet(json.keys, where);
  if (typeof json.kty === "string") return fromSet([json], where);
  return Object.entries(json).flatMap(([domain, encoded]) => {
    const set = typeof encoded === "string" ? parseObject(Buffer.from(encoded, "base64").toString()) : undefined;
    return fromSet(set?.keys, where, domain.replace(/^spiffe:\/\//, ""));
  });
}

/** Reads PEM keys or certificates, a JWK, a JWKS or a SPIRE JWT bundle. */
export function parseIssuerKeys(text: string, where: string): IssuerKey[] {
  const json = parseObject(text);
  if (!json && text.includes("-----BEGIN ")) return parsePublicKeys(text, where).map((key) => ({ key }));
  if (!json && text.includes("{")) throw invalid(`${where} is not valid JSON. Remove comments and stray commas.`);
  const keys = json ? fromJson(json, where) : [];
  if (keys.length > 0) return keys;
  throw invalid(`${where} holds no usable signing key. It must be PEM, a JWKS or a SPIRE JWT bundle.`);
}
