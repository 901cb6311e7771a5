// The records of an invitation by name.
import type { Host } from "../channel/host.js";
import type { Address } from "../channel/records.js";
import { readSigned, signAs, signedHash } from "../channel/signed.js";
import { readToken, type Token } from "../channel/token.js";
import { equal, hex, utf8 } from "../core/bytes.js";
import { encode, parse } from "../core/codec.js";
import type { Member } from "../core/conversation.js";
import { sha256 } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import { TokenKind } from "../core/generated/channel.js";
import { Signed } from "../core/generated/roster.js";
import { Decline, type Introduction, NamedInvitation } from "../core/generated/session.js";
import type { KeyPair } from "../core/keys.js";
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

export async function sendDecline(host: Host, token: Token, signal: AbortSignal): Promise<void> {
  const signed = signAs(host.keys, "decline", Decline, { from: await introduce(host, signal), token: token.id });
  await post(host, declinesOf(token), encode(Signed, signed), signal);
}

/** Only a holder of the name, by the same test as for its card, can decline for it. */
export async function isDecline(
  host: Host,
  { name, token }: { name: string; token: Token },
  record: Uint8Array,
  signal: AbortSignal,
): Promise<boolean> {
  const signed = parse(Signed, record);
  const decline = readSigned(signed, "decline", Decline);
  if (!signed || decline?.token !== token.id || decline.from?.name !== name) return false;
  return (await recognise(host, decline.from, signed.signer, signal)) !== undefined;
}
