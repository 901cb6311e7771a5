// The certificates of an offline authority: a version byte, a P-256 signature and the signed JSON, in PEM armour.
import type { KeyObject } from "node:crypto";
import { hex, utf8 } from "../core/bytes.js";
import { sha256 } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import { type KeyPair, sign, verify } from "../core/keys.js";
import { matchesPattern } from "../core/patterns.js";
import { quoted } from "../core/text.js";
import { invalid, isStrings, parseObject } from "./proof.js";
import { pemBlocks, toPem } from "./source.js";

const VERSION = 1;
const SIGNATURE_END = 1 + 64;
const LABELS = { authority: "CONCLAVE AUTHORITY", holder: "CONCLAVE CERTIFICATE" };

export interface Claims {
  /** An authority signs its own certificate and those of holders. */
  type: keyof typeof LABELS;
  /** A holder's one name, or the patterns of those that an authority may sign. */
  names: string[];
  /** A holder's groups, or those that an authority may grant. An authority without the list may grant any. */
  groups?: string[] | undefined;
  /** The uncompressed P-256 point of the subject's key, and that of its signer's, in base64url. */
  publicKey: string;
  issuerKey: string;
  /** In milliseconds since 1970. */
  notBefore: number;
  notAfter: number;
}

export interface Certificate extends Claims {
  bytes: Buffer;
  /** Covers the claims alone: anyone can turn an ECDSA signature into a second valid one, and so dodge a blocklist. */
  fingerprint: string;
}

/** The form in which certificates hold a key. */
export function pointOf(key: KeyObject): string {
  if (key.asymmetricKeyDetails?.namedCurve !== "prime256v1") {
    throw invalid('An authority and its holders use P-256 keys. Make one with "conclave ca keygen".');
  }
  const { x = "", y = "" } = key.export({ format: "jwk" });
  return Buffer.concat([Uint8Array.of(4), Buffer.from(x, "base64url"), Buffer.from(y, "base64url")]).toString(
    "base64url",
  );
}

export function encodeCertificate(claims: Claims, signer: KeyPair): string {
  const content = utf8(JSON.stringify(claims));
  const bytes = Buffer.concat([Uint8Array.of(VERSION), sign(signer, "certificate", content), content]);
  return toPem({ label: LABELS[claims.type], bytes });
}

/** Gives the certificate if it is well-formed and signed by its `issuerKey`. Whether to trust that key is left open. */
export function decodeCertificate(bytes: Buffer, type: Claims["type"]): Certificate | undefined {
  const content = bytes.subarray(SIGNATURE_END);
  const claims = parseObject(content.toString());
  if (bytes[0] !== VERSION || claims?.type !== type) return undefined;
  const { names, groups, publicKey, issuerKey, notBefore, notAfter } = claims;
  if (!isStrings(names) || (groups !== undefined && !isStrings(groups))) return undefined;
  if (typeof publicKey !== "string" || typeof issuerKey !== "string") return undefined;
  if (typeof notBefore !== "number" || typeof notAfter !== "number") return undefined;
  if (type === "authority" ? issuerKey !== publicKey : names.length !== 1) return undefined;
  const signature = bytes.subarray(1, SIGNATURE_END);
  if (!verify(Buffer.from(issuerKey, "base64url"), "certificate", content, signature)) return undefined;
  return { type, names, groups, publicKey, issuerKey, notBefore, notAfter, bytes, fingerprint: hex(sha256(content)) };
}

/** Each certificate of a type in PEM text. */
export function readCertificates(type: Claims["type"], text: string, where: string): [Certificate, ...Certificate[]] {
  const [first, ...rest] = pemBlocks(text, where)
    .filter(({ label }) => label === LABELS[type])
    .map(({ bytes }) => {
      if ((bytes[0] ?? 0) > VERSION) {
        throw new ConclaveError("unsupported_version", `${where} comes from a newer Conclave. Upgrade this one.`);
      }
      const certificate = decodeCertificate(bytes, type);
      if (!certificate) throw invalid(`${where} holds a damaged certificate. Copy it again.`);
      return certificate;
    });
  if (first) return [first, ...rest];
  throw invalid(
    `${where} holds no ${LABELS[type]} block, as "conclave ca ${type === "holder" ? "sign" : "init"}" writes.`,
  );
}

/** How a holder's claims go beyond its authority's limits, if they do. Signing and verifying share this rule. */
export function excessOf(holder: Claims, authority: Claims): string | undefined {
  const name = holder.names[0] as string;
  if (!authority.names.some((pattern) => matchesPattern(pattern, name))) return `may not sign the name ${quoted(name)}`;
  const group = holder.groups?.find((each) => authority.groups?.includes(each) === false);
  if (group !== undefined) return `may not grant the group ${quoted(group)}`;
  return holder.notAfter > authority.notAfter ? "expires before the certificate would" : undefined;
}
