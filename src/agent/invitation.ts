// The records of an invitation by name.
import type { Host } from "../channel/host.js";
import type { Address } from "../channel/records.js";
import { readSigned, signAs, signedHash } from "../channel/signed.js";
import { readToken, type Token } from "../channel/token.js";
import { EMPTY, equal, hex, utf8 } from "../core/bytes.js";
import { encode, parse } from "../core/codec.js";
import type { Member } from "../core/conversation.js";
import { sha256 } from "../core/crypto.js";
import { ConclaveError, type ErrorCode } from "../core/errors.js";
import { TokenKind } from "../core/generated/channel.js";
import { Signed } from "../core/generated/roster.js";
import { Decline, type Introduction, NamedInvitation } from "../core/generated/session.js";
import { type KeyPair, keyId } from "../core/keys.js";
import { seal, unseal } from "../mls/index.js";
import type { Holder } from "../session/cards.js";
import { introduce, isIntroduction, recognise } from "../session/introduction.js";
import { addressFor, namedAddress, post } from "../session/topics.js";

const LABEL_BYTES = 8;

/** Lets the instances of a name pass over each other's invitations without trying to open them. */
const labelOf = (id: string): Uint8Array => sha256(utf8(id)).subarray(0, LABEL_BYTES);

export const mailboxOf = (name: string): Address => namedAddress(name, "", "mailbox");
export const declinesOf = (token: Token): Address => addressFor(token.privateKey, "decline");

export async function writeInvitation(host: Host, from: Introduction, to: Holder, token: Token): Promise<Uint8Array> {
  const signed = signAs(host.keys, "invitation", NamedInvitation, { from, to: to.id, token: token.text });
  return Buffer.concat([labelOf(to.id), await seal(to.sealingKey, "invitation", encode(Signed, signed))]);
}

export interface Received {
  readonly hash: string;
  readonly from: Member;
  readonly token: Token;
}

/** Gives `undefined` for what is another's or junk. Throws if it is this agent's, but cannot be used. */
export async function readInvitation(
  host: Host,
  sealingKeys: KeyPair,
  record: Uint8Array,
  signal: AbortSignal,
): Promise<Received | undefined> {
  if (!equal(record.subarray(0, LABEL_BYTES), labelOf(host.id))) return undefined;
  const signed = parse(Signed, await unseal(sealingKeys, "invitation", record.subarray(LABEL_BYTES)));
  const invitation = readSigned(signed, "invitation", NamedInvitation);
  if (!signed || invitation?.to !== host.id || !isIntroduction(invitation.from)) return undefined;
  const token = readToken(invitation.token);
  if (token.kind !== TokenKind.TOKEN_KIND_CHANNEL || token.expiresAtMs <= Date.now()) return undefined;
  const from = await recognise(host, invitation.from, signed.signer, signal);
  if (!from) throw new ConclaveError("untrusted", `Its sender has not proven the name ${invitation.from.name}.`);
  return { hash: hex(signedHash(signed)), from: { ...from, role: "moderator" }, token };
}

/** Why a moderator may turn down an invitee whose token stays good. */
const REFUSALS = {
  untrusted: "a moderator does not trust its proof. Check its identity, and the trust of each moderator.",
  name_taken: "a moderator without trust knows another member of that name. Give each moderator trust.",
  overloaded: "met a limit. The channel may be full.",
} satisfies Partial<Record<ErrorCode, string>>;

export function isRefusal(code: string): code is keyof typeof REFUSALS {
  return Object.hasOwn(REFUSALS, code);
}

/**
 * Tells the inviter that this agent declines or, with `refusal`, that it was turned down: a moderator tells that to the
 * joiner alone. The inviter knows the keys that it invited, so a refusal needs no proof.
 */
export async function sendDecline(host: Host, token: Token, refusal: string, signal: AbortSignal): Promise<void> {
  const from = refusal ? { name: host.name, proof: EMPTY, atMs: Date.now() } : await introduce(host, signal);
  const signed = signAs(host.keys, "decline", Decline, { from, token: token.id, refusal });
  await post(host, declinesOf(token), encode(Signed, signed), signal);
}

/** An invitation, as its sender knows it. */
export interface Sent {
  readonly name: string;
  readonly token: Token;
}

function readDecline(
  { name, token }: Sent,
  record: Uint8Array,
): { from: Introduction; refusal: string; signer: Uint8Array } | undefined {
  const signed = parse(Signed, record);
  const decline = readSigned(signed, "decline", Decline);
  if (!signed || decline?.token !== token.id || decline.from?.name !== name) return undefined;
  return { from: decline.from, refusal: decline.refusal, signer: signed.signer };
}

/** Only a holder of the name, by the same test as for its card, can decline for it. */
export async function isDecline(host: Host, sent: Sent, record: Uint8Array, signal: AbortSignal): Promise<boolean> {
  const decline = readDecline(sent, record);
  return decline?.refusal === "" && (await recognise(host, decline.from, decline.signer, signal)) !== undefined;
}

/** The refusal that a record reports. Only the invited keys count, since anyone can claim a name. */
export function refusalIn(sent: Sent, invited: Holder[], record: Uint8Array): ConclaveError | undefined {
  const report = readDecline(sent, record);
  if (!report || !isRefusal(report.refusal) || !invited.some(({ id }) => id === keyId(report.signer))) return undefined;
  return new ConclaveError(
    report.refusal,
    `${sent.name} asked to join, but ${REFUSALS[report.refusal]} The invitation stands.`,
  );
}
