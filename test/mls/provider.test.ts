import fc from "fast-check";
import { getCiphersuiteFromName, getCiphersuiteImpl } from "ts-mls";
import { expect, test } from "vitest";
import { hex, utf8 } from "../../src/core/bytes.js";
import { suite } from "../../src/mls/provider.js";
import { flipped } from "./support.js";

const reference = await getCiphersuiteImpl(getCiphersuiteFromName(suite.name));
const bothWays = [
  [suite, reference],
  [reference, suite],
];
const data = fc.uint8Array({ maxLength: 300, size: "max" });
const exactly = (length: number) => fc.uint8Array({ minLength: length, maxLength: length });
const settings = { seed: 9420, numRuns: 25 };

async function expectSame(work: (cs: typeof suite) => Promise<Uint8Array>) {
  expect(hex(await work(suite))).toBe(hex(await work(reference)));
}

test("hashes, MACs, derivations and AEAD equal the default provider's", async () => {
  const length = fc.integer({ min: 1, max: 200 });
  const property = fc.asyncProperty(exactly(32), data, data, length, async (key, a, b, length) => {
    await expectSame((cs) => cs.hash.digest(a));
    await expectSame((cs) => cs.hash.mac(key, a));
    await expectSame((cs) => cs.kdf.extract(key, a));
    await expectSame((cs) => cs.kdf.expand(key, a, length));
    await expectSame((cs) => cs.hpke.encryptAead(key.slice(0, 16), key.slice(20), a, b));
    await expectSame(async ({ hpke }) => hpke.exportPublicKey((await hpke.deriveKeyPair(key)).publicKey));
    await expectSame(async ({ hpke }) => hpke.exportPrivateKey((await hpke.deriveKeyPair(key)).privateKey));
  });
  await fc.assert(property, settings);
});

test("each provider opens what the other sealed, and both export one secret", async () => {
  const property = fc.asyncProperty(exactly(32), data, data, data, async (seed, plaintext, info, aad) => {
    for (const [{ hpke: from }, { hpke: to }] of bothWays) {
      const pair = await to.deriveKeyPair(seed);
      const publicKey = await from.importPublicKey(await to.exportPublicKey(pair.publicKey));
      const { enc, ct } = await from.seal(publicKey, plaintext, info, aad);
      expect(hex(await to.open(pair.privateKey, enc, ct, info, aad))).toBe(hex(plaintext));
      await expect(to.open(pair.privateKey, enc, flipped(ct, 0), info, aad)).rejects.toThrow();
      const sent = await from.exportSecret(publicKey, aad, 48, info);
      expect(hex(await to.importSecret(pair.privateKey, aad, sent.enc, 48, info))).toBe(hex(sent.secret));
    }
  });
  await fc.assert(property, settings);
});

test("each provider verifies the other's signatures, and no changed one", async () => {
  const property = fc.asyncProperty(data, async (content) => {
    const { publicKey, signKey } = await suite.signature.keygen();
    expect(publicKey).toHaveLength(65);
    for (const [from, to] of bothWays) {
      const signature = await from.signature.sign(signKey, content);
      expect(await to.signature.verify(publicKey, content, signature)).toBe(true);
      expect(await to.signature.verify(publicKey, content, flipped(signature, -1))).toBe(false);
    }
  });
  await fc.assert(property, settings);
});

test("a signing key that is overwritten in place does not sign as the old one", async () => {
  const [first, second] = [await suite.signature.keygen(), await suite.signature.keygen()];
  await suite.signature.sign(first.signKey, utf8("a"));
  first.signKey.set(second.signKey);
  const signature = await suite.signature.sign(first.signKey, utf8("a"));
  expect(await suite.signature.verify(second.publicKey, utf8("a"), signature)).toBe(true);
});

test("points off the curve, compressed points, short tags and short MACs are refused", async () => {
  const { publicKey, signKey } = await suite.signature.keygen();
  const signature = await suite.signature.sign(signKey, utf8("a"));
  const compressed = Uint8Array.of(2 + (publicKey[64] & 1), ...publicKey.subarray(1, 33));
  for (const point of [flipped(publicKey, 40), compressed, Uint8Array.of(0)]) {
    await expect(suite.hpke.importPublicKey(point)).rejects.toThrow(/P-256 point/);
    expect(await suite.signature.verify(point, utf8("a"), signature)).toBe(false);
  }
  const [key, nonce] = [new Uint8Array(16), new Uint8Array(12)];
  const tag = await suite.hpke.encryptAead(key, nonce, undefined, new Uint8Array());
  await expect(suite.hpke.decryptAead(key, nonce, undefined, tag.subarray(0, 12))).rejects.toThrow();
  const mac = await suite.hash.mac(key, nonce);
  expect(await suite.hash.verifyMac(key, mac, nonce)).toBe(true);
  expect(await suite.hash.verifyMac(key, mac.subarray(0, 16), nonce)).toBe(false);
});
