// Where a did:web or did:wba document lives, and which keys it lists.
import { createPublicKey, type KeyObject } from "node:crypto";
import { isRecord, parseObject, untrusted } from "./proof.js";
import { importJwk } from "./source.js";

export interface DidDocument {
  id: unknown;
  /** The keys under `authentication`. */
  keys: KeyObject[];
}

const MAX_KEYS = 16;
const MAX_DID_LENGTH = 512;
/** No escapes, no dot segments and a lower-case host, so that no other spelling of a name dodges a blocklist. */
const DID = /^did:(?:web|wba):([a-z\d.-]+(?:%3A[1-9]\d{0,4})?)((?::(?!\.\.?(?::|$))[\w.-]+)*)$/;

/** The address of a DID's document, or `undefined` if the DID is malformed. */
export function documentUrl(did: unknown): URL | undefined {
  const [, host, path] = (typeof did === "string" && did.length <= MAX_DID_LENGTH && DID.exec(did)) || [];
  const address = `https://${host?.replace("%3A", ":")}${path?.replaceAll(":", "/") || "/.well-known"}/did.json`;
  return host && URL.canParse(address) ? new URL(address) : undefined;
}

const BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz";
/** For the multicodec prefixes of Ed25519, P-256 and secp256k1, the DER that makes the rest a SubjectPublicKeyInfo. */
const SPKI_HEADERS: Record<string, string> = {
  ed01: "302a300506032b6570032100",
  "8024": "3039301306072a8648ce3d020106082a8648ce3d030107032200",
  e701: "3036301006072a8648ce3d020106052b8104000a032200",
};

function importMultikey(text: unknown): KeyObject | undefined {
  if (typeof text !== "string" || !/^z[1-9A-HJ-NP-Za-km-z]{40,60}$/.test(text)) return undefined;
  const digits = [...text.slice(1)].reduce((sum, digit) => sum * 58n + BigInt(BASE58.indexOf(digit)), 0n).toString(16);
  const der = Buffer.from(`${SPKI_HEADERS[digits.slice(0, 4)] ?? ""}${digits.slice(4)}`, "hex");
  try {
    return createPublicKey({ key: der, format: "der", type: "spki" });
  } catch {
    return undefined;
  }
}

const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

export function parseDidDocument(text: string): DidDocument {
  const document = parseObject(text);
  if (!document) throw untrusted("its DID document is not a JSON object");
  const absolute = (id: unknown): unknown =>
    typeof id === "string" && id.startsWith("#") ? `${document.id}${id}` : id;
  const methods = listOf(document.verificationMethod).filter(isRecord);
  const keys = listOf(document.authentication)
    .slice(0, MAX_KEYS)
    .map((entry) => (isRecord(entry) ? entry : methods.find(({ id }) => absolute(id) === absolute(entry))))
    .flatMap((method) => importJwk(method?.publicKeyJwk) ?? importMultikey(method?.publicKeyMultibase) ?? []);
  return { id: document.id, keys };
}
