// The dialer's side of "Sessions" in docs/protocol.md, with a service token, and the reading of cards.
import assert from "node:assert/strict";
import { admit, found, invite } from "./founding.mjs";
import { suite } from "./member.mjs";
import {
  address,
  box,
  decode,
  derive,
  encode,
  H,
  hashOf,
  hex,
  join,
  keyPair,
  opened,
  readToken,
  same,
  sign,
  signed,
  unbox,
} from "./primitives.mjs";

const post = (relay, { topic, key }, plaintext) => relay.append(topic, join([1], box(key, plaintext, [1])));
const first = async (relay, { topic, key }) => unbox(key, (await relay.read(topic).next()).value.data.subarray(1), [1]);

async function unseal({ privateKey }, label, sealed) {
  const key = await suite.hpke.importPrivateKey(Uint8Array.from(privateKey));
  const [enc, ciphertext] = [sealed.subarray(0, 65), sealed.subarray(65)].map((part) => Uint8Array.from(part));
  return join(await suite.hpke.open(key, enc, ciphertext, Uint8Array.from(join("Conclave 1 ", label))));
}

/** The first card of a name, with its signer's key. */
export async function cardOf(relay, name, service = "") {
  const card = decode("Signed", await first(relay, address(H(name, " ", service), "cards")));
  return { ...opened(card, "card", "Card"), key: card.signer };
}

/** Gives the session's member, and a way to send signals. */
export async function dial(relay, tokenText, name) {
  const token = readToken(tokenText);
  const door = { topic: hex(token.door), key: token.channel };
  const [keys, knocker] = [keyPair(), keyPair()];
  const knock = knocker.publicKey;
  await post(relay, door, encode("DoorCall", { knock }));
  const signedOffer = decode("Signed", await unseal(knocker, "offer", await first(relay, address(H(knock), "offers"))));
  const offer = opened(signedOffer, "offer", "ServiceOffer");
  assert(same(H(signedOffer.signer), token.anchor) && same(offer.knock, knock));
  assert.deepEqual([offer.from.name, offer.service], [token.name, token.service]);

  const member = await found(relay, "session/side/dialer", token.name);
  const groupToken = await invite(member, token.relay);
  const signedDial = signed(keys, "dial", "Dial", {
    from: { name, atMs: Date.now() },
    offer: hashOf(signedOffer),
    groupToken,
    token: token.id,
    tokenSignature: sign(token.keys, "service token", join(hashOf(signedOffer), keys.publicKey)),
  });
  const sealed = box(derive(offer.secret, "dial"), encode("Signed", signedDial));
  await post(relay, door, encode("DoorCall", { dial: { knock, dial: sealed } }));
  assert.equal(hex(H(await admit(member, groupToken))), offer.seat);
  const { serial, end } = decode("Signal", await first(relay, address(offer.secret, "to dialer")));
  assert.deepEqual([serial, end], [1, ""]);

  let sent = 0;
  const signal = (fields) =>
    post(relay, address(offer.secret, "to service"), encode("Signal", { serial: ++sent, ...fields }));
  await signal();
  return { member, signal };
}
