// Checks the values in docs/protocol.md against the second client, which the other tests check against the library.
import { readFileSync } from "node:fs";
import { parseToken } from "agent-conclave";
import { sharedSecret } from "agent-conclave/identity";
import { expect, test } from "vitest";
import { stampOf } from "./client/member.mjs";
import {
  address,
  derive,
  encode,
  H,
  H16,
  hashOf,
  hex,
  join,
  keyPair,
  readToken,
  seatId,
  sharedSecretProof,
  tokenId,
  unbox,
  verify,
  writeToken,
} from "./client/primitives.mjs";

const page = readFileSync(new URL("../../docs/protocol.md", import.meta.url), "utf8");
const block = page.split("## Known answers")[1].split(/```(?:text)?/)[1];
const lines = block.trim().replace(/\n +/g, "").split("\n");
const { signature, box, ...stated } = Object.fromEntries(lines.map((line) => line.split(/ {2,}/)));

const NAME = "acme/team/alice";
const secret = Buffer.from([...Array(32).keys()]);
const { privateKey, publicKey: key } = keyPair(Buffer.alloc(32, 1));

test("the derived values are those that the page gives", () => {
  const seat = seatId({ key, since: 0 });
  const link = { signer: key, body: encode("Link", { previous: secret, moderators: [{ key, seat }] }) };
  const [log, door] = [address(secret, "log"), address(secret, "door")];
  const token = writeToken({
    suite: 2,
    privateKey,
    expiresAtMs: 2_000_000_000_000,
    maxUses: 1,
    relay: "grpc://127.0.0.1:46380",
    name: "acme/team/general",
    door: Buffer.from(door.topic, "hex"),
    anchor: hashOf(link),
    channel: hashOf(link).subarray(0, 16),
  });
  expect(stated).toEqual({
    "public key": hex(key),
    "agent id": hex(H(key)),
    "seat id": seat,
    "token id": tokenId(key),
    "log topic": log.topic,
    "log key": hex(log.key),
    "door topic": door.topic,
    "request key": hex(derive(key, "request key")),
    "cards topic": address(H(NAME, " "), "cards").topic,
    stamp: hex(stampOf(secret, 7, secret)),
    "claim hash": hex(H16(H16("hello"))),
    "first link": hex(link.body),
    "channel id": hex(readToken(token).channel),
    token,
    proof: sharedSecretProof(secret, NAME, key).subarray(2).toString(),
  });
});

test("its box opens and its signature holds", () => {
  expect(unbox(secret, Buffer.from(box, "hex")).toString()).toBe("hello");
  expect(verify(key, "link", Buffer.from(stated["first link"], "hex"), Buffer.from(signature, "hex"))).toBe(true);
});

test("the library reads its token and makes its proof", async () => {
  expect(parseToken(stated.token)).toMatchObject({
    kind: "channel",
    name: "acme/team/general",
    relay: "grpc://127.0.0.1:46380",
    expiresAt: new Date(2_000_000_000_000),
    maxUses: 1,
  });
  const { bytes } = await sharedSecret(secret).prove({ name: NAME, id: stated["agent id"], publicKey: key });
  expect(hex(bytes)).toBe(hex(join([1, 1], stated.proof)));
});
