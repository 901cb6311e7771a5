// What the keeper of an offline authority does. None of it touches the network.
import { generateKeyPairSync, type KeyObject } from "node:crypto";
import { view } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { generateKeyPair, type KeyPair, keyPairOf, privateKeyObject } from "../core/keys.js";
import { parseName } from "../core/names.js";
import { type Claims, encodeCertificate, excessOf, pointOf, readCertificates } from "./certificate.js";
import type { TextSource } from "./options.js";
import { checkGroups, checkPatterns } from "./policy.js";
import { checkSeconds, invalid, periodFlaw } from "./proof.js";
import { follow, parsePrivateKey, parsePublicKeys } from "./source.js";

interface AuthorityOptions {
  /** Patterns of the only names that it may sign. Default: any name. */
  names?: string[];
  /** The only groups that it may grant. Default: any group. */
  groups?: string[];
  /** Default five years. */
  ttlSeconds?: number;
}

interface CertificateOptions {
  /** What `createAuthority` gave. */
  authority: { certificate: TextSource; key: TextSource };
  /** The holder's P-256 public key, in PEM. */
  publicKey: TextSource;
  name: string;
  /** Default none. */
  groups?: string[];
  /** Default one year, or what is left of the authority's life if that is less. */
  ttlSeconds?: number;
}

/** A certificate in PEM, with the fingerprint by which a blocklist names it. */
interface IssuedCertificate {
  certificate: string;
  fingerprint: string;
  expiresAt: Date;
}

const YEAR_SECONDS = 365 * 86_400;

function issue(claims: Claims, signer: KeyPair): IssuedCertificate {
  const certificate = encodeCertificate(claims, signer);
  const [{ fingerprint }] = readCertificates(claims.type, certificate, "The new certificate");
  return { certificate, fingerprint, expiresAt: new Date(claims.notAfter) };
}

/** A holder's P-256 key pair in PEM. Only `publicKey` goes to the authority. */
export function createHolderKey(): { key: string; publicKey: string } {
  const { privateKey, publicKey } = generateKeyPairSync("ec", {
    namedCurve: "P-256",
    privateKeyEncoding: { type: "pkcs8", format: "pem" },
    publicKeyEncoding: { type: "spki", format: "pem" },
  });
  return { key: privateKey, publicKey };
}

/** A new authority: the certificate that verifiers trust, and the secret `key` that signs. Throws `invalid_argument`. */
export function createAuthority(options: AuthorityOptions = {}): IssuedCertificate & { key: string } {
  const keys = generateKeyPair();
  const publicKey = view(keys.publicKey).toString("base64url");
  const now = Date.now();
  const claims: Claims = {
    type: "authority",
    names: checkPatterns(options.names ?? ["*"], "names"),
    groups: options.groups && checkGroups(options.groups),
    publicKey,
    issuerKey: publicKey,
    notBefore: now,
    notAfter: now + checkSeconds(options.ttlSeconds ?? 5 * YEAR_SECONDS, "ttlSeconds") * 1000,
  };
  return { ...issue(claims, keys), key: privateKeyObject(keys).export({ type: "pkcs8", format: "pem" }) as string };
}

/**
 * Certifies that the holder of a public key has a name and groups. Throws `not_permitted` beyond the authority's limits
 * or lifetime, and `invalid_argument` for bad input.
 */
export function signCertificate(options: CertificateOptions): IssuedCertificate {
  const read = follow(options?.authority?.certificate, "authority", (...args) =>
    readCertificates("authority", ...args),
  );
  const key = follow(options.authority.key, "authority's key", parsePrivateKey)();
  const issuerKey = pointOf(key);
  const authority = read().find(({ publicKey }) => publicKey === issuerKey);
  if (!authority) throw invalid("The authority's key does not belong to its certificate. Check both.");
  const now = Date.now();
  const claims: Claims = {
    type: "holder",
    names: [parseName(options.name)],
    groups: checkGroups(options.groups ?? []),
    publicKey: pointOf(follow(options.publicKey, "public key", parsePublicKeys)()[0] as KeyObject),
    issuerKey,
    notBefore: now,
    notAfter:
      options.ttlSeconds === undefined
        ? Math.min(now + YEAR_SECONDS * 1000, authority.notAfter)
        : now + checkSeconds(options.ttlSeconds, "ttlSeconds") * 1000,
  };
  const flaw = periodFlaw(authority.notBefore, authority.notAfter) ?? excessOf(claims, authority);
  if (flaw) throw new ConclaveError("not_permitted", `The authority ${flaw}. Ask for less, or use another authority.`);
  return issue(claims, keyPairOf(Buffer.from(key.export({ format: "jwk" }).d as string, "base64url")));
}
