// The moderator's side of docs/protocol.md: founding a channel, making a token, and admitting its holder.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import * as mls from "ts-mls";
import { keyPackageFor, packageId, requestIn } from "./joining.mjs";
import { epochTag, KIND, Member, suite, toWire, WELCOME_CONTEXT } from "./member.mjs";
import {
  address,
  box,
  decode,
  encode,
  H,
  hashOf,
  hex,
  join,
  keyPair,
  readToken,
  seatId,
  sign,
  signed,
  writeToken,
} from "./primitives.mjs";
import { Roster } from "./roster.mjs";

export async function found(relay, name, channelName) {
  const keys = keyPair();
  const key = keys.publicKey;
  const seat = seatId({ key, since: 0 });
  const link = signed(keys, "link", "Link", { previous: randomBytes(32), moderators: [{ key, seat }] });
  const detail = encode("Detail", { name: channelName, seats: [{ key, name }] });
  const head = signed(keys, "head", "Head", { link: hashOf(link), seats: [seat], detail: H(detail) });
  const roster = new Roster({ charter: { links: [link], head, notices: [] }, detail });
  const { publicPackage, privatePackage } = await keyPackageFor(keys, { channel: roster.channel, name });
  const group = await mls.createGroup(join(roster.channel), publicPackage, privatePackage, [], suite);
  const claim = { count: 0, hash: join(), last: join() };
  return new Member({ relay, keys, group, secret: randomBytes(32), roster, claim, position: 0 });
}

/** The roster after `changes`, and the fields of the note that brings it about. */
function sealed({ roster, keys }, changes) {
  const note = { changes };
  const next = roster.changed(changes, keys.publicKey, (label, body) => {
    note[`${label}Signature`] = sign(keys, label, body);
    return note[`${label}Signature`];
  });
  return { note, roster: next };
}

export async function invite(member, relayAddress) {
  const { publicKey, privateKey } = keyPair();
  const limits = { expiresAtMs: Date.now() + 3_600_000, maxUses: 1 };
  const issuer = seatId(member.roster.seatOf(member.keys.publicKey));
  assert(await member.commit(sealed(member, [{ grant: { key: publicKey, issuer, ...limits } }])));
  const { name, charter, channel } = member.roster;
  return writeToken({
    ...limits,
    suite: 2,
    privateKey,
    relay: relayAddress,
    name,
    door: Buffer.from(address(member.secret, "door").topic, "hex"),
    anchor: hashOf(charter.links.at(-1)),
    channel: Buffer.from(channel, "hex"),
  });
}

/** Admits the first who asks with the token, and gives its key. */
export async function admit(member, tokenText) {
  const { relay, secret, keys } = member;
  const token = readToken(tokenText);
  const { key, keyPackage, reply } = requestIn((await relay.read(hex(token.door)).next()).value.data, token);
  const { name } = decode("Credential", keyPackage.leafNode.credential.identity);
  const request = hex(H(key, reply).subarray(0, 8));
  const { note, roster } = sealed(member, [{ admit: { key, name, token: token.id, request } }]);
  const welcome = randomBytes(32);
  const extensionData = encode("WelcomeContext", { secret, roster });
  const won = await member.commit({
    roster,
    note: { ...note, welcome, replies: [{ secret: reply, package: packageId(keyPackage) }] },
    proposals: [{ proposalType: "add", add: { keyPackage } }],
    groupInfoExtensions: [{ extensionType: WELCOME_CONTEXT, extensionData }],
    before(made) {
      const { topic, key } = address(welcome, "welcome");
      const label = [0, 0, 0, 1];
      const slice = toWire("mls_welcome", { welcome: made.welcome });
      return relay.append(topic, join([1, KIND.welcome], label, box(key, slice, label)));
    },
  });
  assert(won);
  const { epoch, position, claim, group } = member;
  const standing = {
    links: roster.charter.links.length,
    height: roster.head.height,
    epoch,
    position,
    tag: epochTag(group.keySchedule.epochAuthenticator),
  };
  const answer = signed(keys, "answer", "Answer", { welcome, standing, claim, packages: [packageId(keyPackage)] });
  const replies = address(reply, "reply");
  await relay.append(replies.topic, join([1, KIND.control], box(replies.key, encode("Control", { answer }))));
  return key;
}
