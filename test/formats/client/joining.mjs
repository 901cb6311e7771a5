// The joiner's side of "Joining" in docs/protocol.md.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import * as mls from "ts-mls";
import { epochTag, fromWire, KIND, Member, NOTE, SUITE, suite, toWire, WELCOME_CONTEXT } from "./member.mjs";
import {
  address,
  box,
  decode,
  derive,
  encode,
  H16,
  hashOf,
  hex,
  join,
  keyPair,
  opened,
  readToken,
  same,
  sharedSecretProof,
  sign,
  signed,
  unbox,
  verify,
} from "./primitives.mjs";
import { Roster } from "./roster.mjs";

export function keyPackageFor(keys, credential) {
  return mls.generateKeyPackageWithKey(
    { credentialType: "basic", identity: encode("Credential", { serial: Date.now(), ...credential }) },
    {
      versions: ["mls10"],
      ciphersuites: [SUITE],
      credentials: ["basic"],
      proposals: [NOTE],
      extensions: [WELCOME_CONTEXT],
    },
    { notBefore: 0n, notAfter: 2n ** 63n - 1n },
    [],
    { signKey: Uint8Array.from(keys.privateKey), publicKey: Uint8Array.from(keys.publicKey) },
    suite,
  );
}

export const packageId = ({ leafNode }) => hex(H16(leafNode.signaturePublicKey, leafNode.credential.identity));

/** Leaves a request on the token's door. Gives the joiner's secrets, in hexadecimal, for `enter`. */
export async function knock(relay, tokenText, name, sharedSecret) {
  const token = readToken(tokenText);
  const [keys, reply] = [keyPair(), randomBytes(32)];
  const proof = sharedSecret && sharedSecretProof(sharedSecret, name, keys.publicKey);
  const { publicPackage, privatePackage } = await keyPackageFor(keys, { channel: hex(token.channel), name, proof });
  const keyPackage = toWire("mls_key_package", { keyPackage: publicPackage });
  const request = signed(keys, "join", "JoinRequest", { keyPackage, reply });
  const plaintext = encode("DoorRequest", { request, tokenSignature: sign(token.keys, "token", request.body) });
  const sealed = box(derive(token.keys.publicKey, "request key"), plaintext);
  await relay.append(hex(token.door), join([1, KIND.request], Buffer.from(token.id, "hex"), sealed));
  return Object.fromEntries(Object.entries({ reply, keyPackage, ...privatePackage }).map(([k, v]) => [k, hex(v)]));
}

/** The request in a record of the door, if it was made with this token. */
export function requestIn(record, token) {
  if (record[1] !== KIND.request || hex(record.subarray(2, 18)) !== token.id) return undefined;
  const plaintext = unbox(derive(token.keys.publicKey, "request key"), record.subarray(18));
  const { request, tokenSignature } = decode("DoorRequest", plaintext);
  assert(verify(token.keys.publicKey, "token", request.body, tokenSignature));
  const { keyPackage, reply } = opened(request, "join", "JoinRequest");
  return { key: request.signer, keyPackage: fromWire(keyPackage).keyPackage, reply };
}

async function fetchWelcome(relay, secret) {
  const { topic, key } = address(secret, "welcome");
  const slices = [];
  for await (const { data } of relay.read(topic)) {
    assert.deepEqual([data[0], data[1]], [1, KIND.welcome]);
    slices[data.readUInt16BE(2)] = unbox(key, data.subarray(6), data.subarray(2, 6));
    if (slices.filter(Boolean).length === data.readUInt16BE(4)) return fromWire(join(...slices)).welcome;
  }
}

/** Waits for the answer to `knock`, and opens its Welcome. A refusal throws its code. */
export async function enter(relay, tokenText, secrets) {
  const token = readToken(tokenText);
  const {
    reply,
    keyPackage: offered,
    ...privatePackage
  } = Object.fromEntries(
    Object.entries(secrets).map(([name, value]) => [name, Uint8Array.from(Buffer.from(value, "hex"))]),
  );
  const { keyPackage } = fromWire(offered);
  const replies = address(reply, "reply");
  const { data } = (await relay.read(replies.topic).next()).value;
  assert.deepEqual([data[0], data[1]], [1, KIND.control]);
  const control = decode("Control", unbox(replies.key, data.subarray(2)));
  if (control.refusal) {
    const refusal = opened(control.refusal, "refusal", "Refusal");
    assert.equal(refusal.package, packageId(keyPackage));
    throw new Error(refusal.code);
  }
  const { welcome, standing, claim, packages } = opened(control.answer, "answer", "Answer");
  assert(packages.includes(packageId(keyPackage)));

  const [group, extensions] = await mls.joinGroupWithExtensions(
    await fetchWelcome(relay, welcome),
    keyPackage,
    privatePackage,
    mls.emptyPskIndex,
    suite,
  );
  const context = decode(
    "WelcomeContext",
    extensions.find((each) => each.extensionType === WELCOME_CONTEXT).extensionData,
  );
  const roster = new Roster(context.roster);
  const { links, notices } = roster.charter;
  assert(links.some((link) => same(hashOf(link), token.anchor)) && roster.isModerator(control.answer.signer));
  assert.deepEqual(
    [roster.channel, join(group.groupContext.groupId).toString(), roster.name, address(context.secret, "door").topic],
    [hex(token.channel), hex(token.channel), token.name, hex(token.door)],
  );
  assert.deepEqual(
    [standing.links, standing.height, standing.notices, standing.epoch, standing.tag],
    [
      links.length,
      roster.head.height,
      notices.length,
      Number(group.groupContext.epoch),
      epochTag(group.keySchedule.epochAuthenticator),
    ],
  );
  const keys = keyPair(privatePackage.signaturePrivateKey);
  return new Member({ relay, keys, group, secret: context.secret, roster, claim, position: standing.position });
}
