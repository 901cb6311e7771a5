// The records that set up a session. No I/O.
//
// The dialer knocks with a fresh key. Each live instance of the service answers with a signed offer, sealed to that
// key. The dialer checks one, and takes it up with a signed dial under the offer's secret. So a dialer shows who it is
// only to a service that it has checked, and since an offer is good once, a replay achieves nothing by any clock.
import type { Address } from "../channel/records.js";
import { readSigned, signAs, signedHash } from "../channel/signed.js";
import type { Token } from "../channel/token.js";
import { EMPTY, equal } from "../core/bytes.js";
import { encode, parse } from "../core/codec.js";
import { box, derive, sha256, unbox } from "../core/crypto.js";
import { checkLabel } from "../core/envelope.js";
import { ConclaveError, type ErrorCode } from "../core/errors.js";
import { Signed } from "../core/generated/roster.js";
import { Dial, DoorCall, type Introduction, ServiceOffer } from "../core/generated/session.js";
import { type KeyPair, sign, verify } from "../core/keys.js";
import { seal, unseal } from "../mls/index.js";
import { isIntroduction } from "./introduction.js";
import { addressFor } from "./topics.js";

const REFUSALS = {
  invalid_token: "does not know the token. Ask for a new one.",
  token_expired: "takes the token no longer: it has expired. Ask for a new one.",
  token_used: "takes the token no longer: it has been used up. Ask for a new one.",
  token_revoked: "takes the token no longer: it has been revoked. Ask for a new one.",
  untrusted: "does not accept this agent's proof of its name. Check the agent's identity, or dial with a token.",
  not_permitted: "does not allow this agent. Ask its operator.",
  overloaded: "has too many sessions. Try again later.",
  unavailable: "could not decide on the dial. Try again later.",
} satisfies Partial<Record<ErrorCode, string>>;

export type RefusalCode = keyof typeof REFUSALS;

export function isRefusal(code: string): code is RefusalCode {
  return Object.hasOwn(REFUSALS, code);
}

export function dialRefused(code: RefusalCode, name: string): ConclaveError {
  return new ConclaveError(code, `The service of ${name} ${REFUSALS[code]}`);
}

export function checkService(service: unknown = "default"): string {
  return checkLabel(service, "The service").normalize("NFC");
}

export function offersAddress(knock: Uint8Array): Address {
  return addressFor(sha256(knock), "offers");
}

export function writeCall(kind: NonNullable<DoorCall["kind"]>): Uint8Array {
  return encode(DoorCall, { kind });
}

/** What both sides keep of an offer. */
export interface Terms {
  readonly knock: Uint8Array;
  readonly secret: Uint8Array;
  readonly hash: Uint8Array;
}

type Opened<T> = T & { from: Introduction; signer: Uint8Array };

export async function writeOffer(keys: KeyPair, offer: ServiceOffer): Promise<Terms & { sealed: Uint8Array }> {
  const signed = signAs(keys, "offer", ServiceOffer, offer);
  const { knock, secret } = offer;
  return { knock, secret, hash: signedHash(signed), sealed: await seal(knock, "offer", encode(Signed, signed)) };
}

export async function readOffer(knock: KeyPair, sealed: Uint8Array): Promise<Opened<ServiceOffer & Terms> | undefined> {
  const signed = parse(Signed, await unseal(knock, "offer", sealed));
  const offer = readSigned(signed, "offer", ServiceOffer);
  if (!signed || !offer || !isIntroduction(offer.from) || !equal(offer.knock, knock.publicKey)) return undefined;
  return { ...offer, from: offer.from, signer: signed.signer, hash: signedHash(signed) };
}

export function writeDial(
  keys: KeyPair,
  { knock, secret, hash }: Terms,
  { from, groupToken, token }: { from: Introduction; groupToken: string; token: Token | undefined },
): Uint8Array {
  const tokenSignature = token ? sign(token.keys, "service token", Buffer.concat([hash, keys.publicKey])) : EMPTY;
  const signed = signAs(keys, "dial", Dial, { from, offer: hash, groupToken, token: token?.id ?? "", tokenSignature });
  return writeCall({ $case: "dial", value: { knock, dial: box(derive(secret, "dial"), encode(Signed, signed)) } });
}

export type OpenedDial = Opened<Dial>;

export function readDial({ secret, hash }: Terms, boxed: Uint8Array): OpenedDial | undefined {
  const signed = parse(Signed, unbox(derive(secret, "dial"), boxed));
  const dial = readSigned(signed, "dial", Dial);
  if (!signed || !dial || !isIntroduction(dial.from) || !equal(dial.offer, hash)) return undefined;
  return { ...dial, from: dial.from, signer: signed.signer };
}

export function holdsToken(dial: OpenedDial, tokenKey: Uint8Array): boolean {
  return verify(tokenKey, "service token", Buffer.concat([dial.offer, dial.signer]), dial.tokenSignature);
}
