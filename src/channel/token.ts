// The text of a token: "cnv_", then a version byte, a TokenBody and a checksum in base64url.
import { equal, view } from "../core/bytes.js";
import { encode, parse } from "../core/codec.js";
import { sha256 } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import { TokenBody, TokenKind } from "../core/generated/channel.js";
import { type KeyPair, keyPairOf } from "../core/keys.js";
import { isName } from "../core/names.js";
import { printable } from "../core/text.js";
import { tokenId } from "./roster.js";

const PREFIX = "cnv_";
const VERSION = 1;
const SUITE = 2;
const CHECKSUM_BYTES = 6;
const MAX_TEXT_LENGTH = 16 * 1024;
const MAX_DATE_MS = 8.64e15;
/** What mail, chat and shells put around or into a pasted token. */
const PASTE_NOISE = /[\s\p{Cf}"'`<>‘’“”]/gu;

export interface Token extends TokenBody {
  readonly id: string;
  readonly keys: KeyPair;
  /** Without the noise of pasting. */
  readonly text: string;
}

/** What a token says about itself. Only the other side knows whether it is still good. */
export interface TokenInfo {
  /** A `channel` token is for `agent.join`, and a `service` token for `agent.dial`. */
  kind: "channel" | "service";
  /** The channel's name, or that of the agent behind the service. */
  name: string;
  /** The address at which its maker reached the relay. */
  relay: string;
  /** From then on it admits nobody. */
  expiresAt: Date;
  /** `Infinity` if there is no limit. */
  maxUses: number;
}

const checksum = (bytes: Uint8Array): Uint8Array => sha256(bytes).subarray(0, CHECKSUM_BYTES);

export function writeToken(body: Omit<TokenBody, "suite">): string {
  const bytes = Buffer.concat([Uint8Array.of(VERSION), encode(TokenBody, { ...body, suite: SUITE })]);
  return PREFIX + Buffer.concat([bytes, checksum(bytes)]).toString("base64url");
}

function damaged(reason: string): ConclaveError {
  return new ConclaveError("invalid_token", `The token is not valid: ${reason}. Copy it again, whole.`);
}

function checkedBytes(text: string): Uint8Array {
  if (!text.startsWith(PREFIX)) throw damaged(`it does not begin with ${PREFIX}`);
  const all = Buffer.from(text.slice(PREFIX.length), "base64url");
  const bytes = all.subarray(0, -CHECKSUM_BYTES);
  // Node's decoder passes over stray characters and spare bits, so the text must come out the same again.
  const exact = PREFIX + view(all).toString("base64url") === text;
  if (!exact || bytes.length === 0 || !equal(checksum(bytes), all.subarray(-CHECKSUM_BYTES))) {
    throw damaged("it is cut short or mistyped");
  }
  return bytes;
}

export function readToken(pasted: unknown): Token {
  if (typeof pasted !== "string" || pasted.length > MAX_TEXT_LENGTH) throw damaged("it is not a token's text");
  const text = pasted.replace(PASTE_NOISE, "");
  const bytes = checkedBytes(text);
  const body = bytes[0] === VERSION ? parse(TokenBody, bytes.subarray(1)) : undefined;
  if ((bytes[0] as number) > VERSION || (body && (body.suite !== SUITE || !(body.kind in TokenKind)))) {
    throw new ConclaveError("unsupported_version", "The token was made by a newer Conclave. Upgrade to use it.");
  }
  const sound =
    body?.privateKey.length === 32 &&
    body.door.length === 16 &&
    body.expiresAtMs <= MAX_DATE_MS &&
    isName(body.name) &&
    printable(body.relay) === body.relay;
  if (!body || !sound) throw damaged("its content is malformed");
  try {
    const keys = keyPairOf(body.privateKey);
    return { ...body, id: tokenId(keys.publicKey), keys, text };
  } catch {
    throw damaged("its key is malformed");
  }
}

/**
 * Reads a token without using it. Quotes, spaces and line breaks from pasting are ignored. Throws `invalid_token` if it
 * is cut short or mistyped, and `unsupported_version` if a newer Conclave made it.
 */
export function parseToken(token: string): TokenInfo {
  const { kind, name, relay, expiresAtMs, maxUses } = readToken(token);
  return {
    kind: kind === TokenKind.TOKEN_KIND_SERVICE ? "service" : "channel",
    name,
    relay,
    expiresAt: new Date(expiresAtMs),
    maxUses: maxUses || Number.POSITIVE_INFINITY,
  };
}

/** Checks the limits that a user asked of a new token. */
export function tokenLimits(maxUses: unknown, ttlSeconds: unknown): Pick<TokenBody, "maxUses" | "expiresAtMs"> {
  const unlimited = maxUses === Number.POSITIVE_INFINITY;
  if (!unlimited && !(Number.isInteger(maxUses) && (maxUses as number) >= 1 && (maxUses as number) < 2 ** 32)) {
    throw new ConclaveError("invalid_argument", "maxUses must be a whole number of at least 1, or Infinity.");
  }
  const expiresAtMs = typeof ttlSeconds === "number" && ttlSeconds > 0 ? Date.now() + Math.ceil(ttlSeconds * 1000) : 0;
  if (expiresAtMs === 0 || expiresAtMs > MAX_DATE_MS) {
    throw new ConclaveError("invalid_argument", "ttlSeconds must be a finite number above 0.");
  }
  return { maxUses: unlimited ? 0 : (maxUses as number), expiresAtMs };
}
