// Records that a member or a former member could make with its own keys, and that the guards must turn down.
import { randomBytes } from "node:crypto";
import { expect } from "vitest";
import { epochTag, frame, Kind, makeStamp } from "../../src/channel/records.js";
import { signAs, signedHash } from "../../src/channel/signed.js";
import { storeWelcome } from "../../src/channel/welcome.js";
import { encode } from "../../src/core/codec.js";
import { WelcomeContext } from "../../src/core/generated/channel.js";
import { Notice } from "../../src/core/generated/roster.js";
import { decodeEpoch, encodeEpoch } from "../../src/mls/epoch.js";
import { Group } from "../../src/mls/index.js";

export const messagesOf = ({ warnings }) => warnings.map(({ message }) => message).join();

/** A record from an epoch that never was. Whoever reads it asks the others where they stand. */
export const rumour = ({ state }) =>
  frame(Kind.batch, makeStamp(state.info.secret, 99, randomBytes(12)), randomBytes(99));

/** Makes a member offer a key package, and gives it. */
export async function provoke(from, victim) {
  const { length } = victim.state.keyring;
  await from.append(rumour(from));
  await expect.poll(() => victim.state.keyring.length > length && !victim.state.progress.mustPlead).toBe(true);
  return victim.state.keyring.at(-1);
}

export function noticeBy({ state, host }, seat) {
  const { charter } = state.roster;
  const since = charter.moderator(host.keys.publicKey).term;
  const body = { channel: charter.channel, seat, since, link: charter.lastLink.hash };
  return signAs(host.keys, "notice", Notice, { ...body, head: signedHash(charter.signed.head) });
}

/** An answer that seats the victim in a group which `from` has made up. */
export async function madeUpAnswer(from, victim, { epoch = 1000, position, claim = {}, roster = from.state.roster }) {
  const { keyPackage, id } = await provoke(from, victim);
  const { state, host } = from;
  const { groupId, ownIndex } = state.epoch.group;
  const alone = await Group.create(groupId, host.keys, state.epoch.group.leaf(ownIndex).credential);
  const saved = decodeEpoch(alone.save());
  const later = encodeEpoch({ ...saved, context: { ...saved.context, epoch: BigInt(epoch - 1) } });
  const welcomeContext = encode(WelcomeContext, { secret: state.info.secret, roster: roster.signed });
  const options = { add: [keyPackage], remove: [], note: randomBytes(1), updatePath: true, welcomeContext };
  const { welcome, next } = await Group.restore(later, alone.takeSlots(), host.keys).commit(options);
  const secret = randomBytes(32);
  await storeWelcome(host.log, secret, welcome, new AbortController().signal);
  const { signed, head } = roster.charter;
  const { cursor } = victim.state.progress;
  return {
    welcome: secret,
    standing: {
      links: signed.links.length,
      height: head.height,
      notices: signed.notices.length,
      epoch,
      tag: epochTag(next.authenticator),
      position: position ?? cursor.position,
    },
    claim: { ...state.tally.claim, last: cursor.hash, ...claim },
    packages: [id],
    again: false,
  };
}
