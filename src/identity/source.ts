import { createPrivateKey, createPublicKey, type JsonWebKey, type KeyObject, X509Certificate } from "node:crypto";
import { ConclaveError } from "../core/errors.js";
import { readTextFile } from "../core/files.js";
import { quoted } from "../core/text.js";
import type { TextSource } from "./options.js";
import { invalid, parseObject } from "./proof.js";

/** Parses a source's text. `where` names the source at the start of an error message. */
type Parser<T> = (text: string, where: string) => T;

/** Reads a source now, so that a bad one fails early, and gives the way to its current value. */
export function follow<T>(source: TextSource, what: string, parse: Parser<T>): () => T {
  if (typeof source === "string") {
    const value = parse(source.replace(/\r\n?/g, "\n").trim(), `The ${what} (given as text, not as { file })`);
    return () => value;
  }
  if (typeof source?.file !== "string") throw invalid(`Give the ${what} as text or as { file: path }.`);
  const { file } = source;
  let last: { text: string; value: T } | undefined;
  const current = (): T => {
    // Comparing contents cannot miss a change, as comparing coarse file times can.
    const text = readTextFile(file, `${what} file`);
    if (last?.text !== text) last = { text, value: parse(text.trim(), `The ${what} file ${quoted(file, 300)}`) };
    return last.value;
  };
  current();
  return current;
}

/** As `follow`, for what a verifier relies on: while the file is broken, it cannot tell whom to trust. */
export function followTrusted<T>(source: TextSource, what: string, parse: Parser<T>): () => T {
  const current = follow(source, what, parse);
  return () => {
    try {
      return current();
    } catch (cause) {
      throw new ConclaveError("unavailable", `No proof can be checked. ${(cause as Error).message}`, { cause });
    }
  };
}

interface PemBlock {
  label: string;
  bytes: Buffer;
}

/** The blocks of RFC 7468 text, whatever indentation or comments surround them. */
export function pemBlocks(text: string, where: string): PemBlock[] {
  return text
    .split("-----BEGIN ")
    .slice(1)
    .map((block) => {
      const [label = "", body = "", end] = block.split("-----", 3);
      if (end !== `END ${label}`) throw invalid(`${where} is cut short: a PEM block lacks its END line.`);
      if (label.includes("ENCRYPTED") || body.includes("ENCRYPTED")) {
        throw invalid(`${where} is encrypted. Decrypt it first, for example with "openssl pkey".`);
      }
      return { label, bytes: Buffer.from(body, "base64") };
    });
}

export function toPem({ label, bytes }: PemBlock): string {
  return `-----BEGIN ${label}-----\n${bytes.toString("base64").replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;
}

/** Whether signatures by this key are worth trusting. */
export function isStrongKey(key: KeyObject): boolean {
  const { modulusLength = 0, namedCurve = "" } = key.asymmetricKeyDetails ?? {};
  if (key.asymmetricKeyType === "rsa") return modulusLength >= 2048;
  return (
    key.asymmetricKeyType === "ed25519" || ["prime256v1", "secp384r1", "secp521r1", "secp256k1"].includes(namedCurve)
  );
}

/** The public key of a JWK, unless it is malformed, weak or of an unknown type. */
export function importJwk(jwk: unknown): KeyObject | undefined {
  try {
    const key = createPublicKey({ key: jwk as JsonWebKey, format: "jwk" });
    return isStrongKey(key) ? key : undefined;
  } catch {
    return undefined;
  }
}

/** A private key in PEM (PKCS #8, SEC 1 or PKCS #1) or as a JWK. */
export function parsePrivateKey(text: string, where: string): KeyObject {
  const block = pemBlocks(text, where).find(({ label }) => label.endsWith("PRIVATE KEY"));
  let key: KeyObject;
  try {
    key = createPrivateKey(block ? toPem(block) : { key: parseObject(text) as JsonWebKey, format: "jwk" });
  } catch {
    // Node's error may quote the key, so it is no cause to attach.
    throw invalid(`${where} holds no private key in PEM or JWK form.`);
  }
  if (isStrongKey(key)) return key;
  throw invalid(
    `${where} holds a weak or unsupported key. Use P-256, P-384, P-521, Ed25519 or RSA of 2048 bits or more.`,
  );
}

/** Each public key or certificate's key in PEM text. There is at least one. */
export function parsePublicKeys(text: string, where: string): KeyObject[] {
  const blocks = pemBlocks(text, where);
  if (blocks.some(({ label }) => label.endsWith("PRIVATE KEY"))) {
    throw invalid(`${where} holds a private key. Give the public key only.`);
  }
  if (blocks.length === 0) throw invalid(`${where} holds no public key.`);
  return blocks.map((block) => {
    try {
      const key = createPublicKey(toPem(block));
      if (isStrongKey(key)) return key;
    } catch {
      // Reported below.
    }
    throw invalid(`${where} holds a damaged, weak or unsupported public key.`);
  });
}

/** Each X.509 certificate in PEM text. There is at least one. */
export function parseCertificates(text: string, where: string): X509Certificate[] {
  const blocks = pemBlocks(text, where).filter(({ label }) => label === "CERTIFICATE");
  if (blocks.length === 0) throw invalid(`${where} holds no PEM certificate.`);
  try {
    return blocks.map(({ bytes }) => new X509Certificate(bytes));
  } catch {
    throw invalid(`${where} holds a damaged certificate.`);
  }
}
