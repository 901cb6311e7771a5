// Tokens bind a subject to a signature key. They travel in headers, and are the credentials of MLS leaves.
import { createHmac, randomBytes, timingSafeEqual } from "node:crypto";
import { view } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { isName } from "../core/names.js";

export interface Claims {
  readonly subject: string;
  readonly publicKey: Uint8Array;
}

export interface Tokens {
  /** A token of this agent that is valid now. */
  issue(): Promise<string>;
  /**
   * Rejects with `untrusted`. The token in an MLS leaf is never renewed, so once the leaf is in a group it is
   * checked with `expired` allowed.
   */
  verify(token: string, allow?: { expired: boolean }): Promise<Claims>;
  /** The subject of a token that was verified before. */
  subjectOf(token: string): string;
}

export const CLOCK_SKEW_SECONDS = 5;
export const DEFAULT_TTL_SECONDS = 3600;
const MIN_SECRET_BYTES = 32;
const INSTANCE_SUFFIX = /_[A-Za-z0-9]{8}$/;

/** A subject as official clients form it. The suffix lets a restarted agent differ from its former self. */
export function freshSubject(name: string): string {
  return `${name}_${randomBytes(4).toString("hex")}`;
}

/** Whether a subject vouches for the name, for another name, or for none, as a free-form subject does. */
export function vouchesFor(subject: string, name: string): "this" | "other" | "none" {
  if (subject === name || subject.replace(INSTANCE_SUFFIX, "") === name) return "this";
  return isName(subject) ? "other" : "none";
}

export function untrusted(why: string): ConclaveError {
  return new ConclaveError("untrusted", `its token ${why}`);
}

export function readClaims(subject: unknown, pubkey: unknown): Claims {
  const publicKey = Buffer.from(typeof pubkey === "string" ? pubkey : "", "base64");
  if (typeof subject !== "string" || subject === "") throw untrusted("names no subject");
  if (publicKey.length !== 65) throw untrusted("holds no uncompressed P-256 key");
  return { subject, publicKey };
}

export function checkSecret(secret: unknown, what: string): Buffer {
  if (typeof secret === "string" && Buffer.byteLength(secret) >= MIN_SECRET_BYTES) return Buffer.from(secret);
  throw new ConclaveError("invalid_argument", `${what} must be a string of at least ${MIN_SECRET_BYTES} bytes.`);
}

function pubkeyIn(encodedClaims: string): unknown {
  try {
    return JSON.parse(Buffer.from(encodedClaims, "base64url").toString()).pubkey;
  } catch {
    return undefined;
  }
}

/** `subject:time:nonce:claims:mac`. */
export function sharedSecretTokens(secret: string, own: Claims): Tokens {
  const key = checkSecret(secret, "The shared secret");
  if (own.subject.includes(":")) {
    throw new ConclaveError("invalid_argument", "SLIM's shared-secret tokens cannot hold a name with a colon.");
  }
  const macOf = (text: string): string => createHmac("sha256", key).update(text).digest("base64url");
  const claims = Buffer.from(JSON.stringify({ pubkey: view(own.publicKey).toString("base64") })).toString("base64url");
  return {
    async issue(): Promise<string> {
      const signed = [own.subject, Math.floor(Date.now() / 1000), randomBytes(12).toString("base64url"), claims];
      return `${signed.join(":")}:${macOf(signed.join(":"))}`;
    },
    async verify(token, allow): Promise<Claims> {
      const fields = token.split(":", 6);
      if (fields.length !== 5) throw untrusted("is not a shared-secret token");
      const [subject, time, , encoded = "", mac = ""] = fields;
      const given = Buffer.from(mac);
      const expected = Buffer.from(macOf(fields.slice(0, 4).join(":")));
      if (given.length !== expected.length || !timingSafeEqual(given, expected)) {
        throw untrusted("was made with another secret");
      }
      const age = Date.now() / 1000 - Number(time);
      if (!(age >= -CLOCK_SKEW_SECONDS)) throw untrusted("is dated in the future, so one of the clocks is wrong");
      if (age > DEFAULT_TTL_SECONDS && !allow?.expired) throw untrusted("has expired");
      return readClaims(subject, pubkeyIn(encoded));
    },
    subjectOf: (token) => token.slice(0, token.indexOf(":")),
  };
}
