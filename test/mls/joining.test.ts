import { createConfirmationTag } from "ts-mls/framedContent.js";
import { signKeyPackage } from "ts-mls/keyPackage.js";
import { initializeEpoch } from "ts-mls/keySchedule.js";
import { signLeafNodeKeyPackage } from "ts-mls/leafNode.js";
import { treeHashRoot } from "ts-mls/treeHash.js";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { EMPTY, hex, utf8, view } from "../../src/core/bytes.js";
import { generateKeyPair } from "../../src/core/keys.js";
import { decodeEpoch } from "../../src/mls/epoch.js";
import { Group, readKeyPackage } from "../../src/mls/index.js";
import { decodeKeyPackage } from "../../src/mls/key-package.js";
import { suite } from "../../src/mls/provider.js";
import { makeWelcome, ZEROS } from "../../src/mls/welcome.js";
import { encodeMessage } from "../../src/mls/wire.js";
import { candidate, expectAgreement, flipped, groupOf, join, options, refused, text } from "./support.js";

const offCurve = flipped(generateKeyPair().publicKey, 9);

describe("a key package", async () => {
  const { keys, keyPackage, secrets } = await candidate("name");
  const original = decodeKeyPackage(keyPackage);
  const { capabilities, lifetime, hpkePublicKey } = original.leafNode;

  test("shows its owner, and its secrets leave out the signing key", async () => {
    const { signatureKey, credential } = await readKeyPackage(keyPackage);
    expect([hex(signatureKey), text(credential)]).toEqual([hex(keys.publicKey), "name"]);
    expect(view(secrets).includes(view(keys.privateKey))).toBe(false);
  });

  test.each([
    ["another suite", /cipher suite/, { cipherSuite: "MLS_128_DHKEMX25519_AES128GCM_SHA256_Ed25519" }, {}],
    ["an init key off the curve", /curve/, { initKey: offCurve }, {}],
    ["one key for two jobs", /also the encryption key/, { initKey: hpkePublicKey }, {}],
    ["a leaf key off the curve", /curve/, {}, { hpkePublicKey: offCurve }],
    ["another's signature key", /signature is wrong/, {}, { signaturePublicKey: generateKeyPair().publicKey }],
    ["an end", /lifetime/, {}, { lifetime: { ...lifetime, notAfter: 2n ** 40n } }],
    ["a beginning", /lifetime/, {}, { lifetime: { ...lifetime, notBefore: 1n } }],
    ["no support for notes", /capability/, {}, { capabilities: { ...capabilities, proposals: [] } }],
    ["endless capabilities", /too many/, {}, { capabilities: { ...capabilities, extensions: Array(99).fill(9) } }],
    ["a leaf extension", /extensions/, {}, { extensions: [{ extensionType: 99, extensionData: EMPTY }] }],
    [
      "a huge credential",
      /too large/,
      {},
      { credential: { credentialType: "basic", identity: new Uint8Array(40_000) } },
    ],
  ])("with %s is refused, although its owner signed it", async (_, reason, fields, leafFields) => {
    const leaf = { ...original.leafNode, ...leafFields };
    const leafNode = await signLeafNodeKeyPackage(leaf, keys.privateKey, suite.signature);
    const signed = await signKeyPackage({ ...original, ...fields, leafNode }, keys.privateKey, suite.signature);
    const bytes = encodeMessage({ wireformat: "mls_key_package", keyPackage: signed });
    await expect(readKeyPackage(bytes)).rejects.toEqual(refused(reason));
  });

  test("with any changed, missing or extra byte is refused", async () => {
    for (let i = 0; i < keyPackage.length; i++) {
      for (const damaged of [flipped(keyPackage, i), keyPackage.subarray(0, i)]) {
        await expect(readKeyPackage(damaged)).rejects.toEqual(refused(/key package is invalid/));
      }
    }
    await expect(readKeyPackage(Uint8Array.of(...keyPackage, 0))).rejects.toEqual(refused(/trailing/));
  });
});

describe("a Welcome", async () => {
  const [, signer] = await groupOf(3);
  const joiner = await candidate();
  const change = { add: [joiner.keyPackage], updatePath: true, welcomeContext: utf8("roster") };
  const { welcome, next } = await signer.group.commit(options(change));

  test("gives the group, its signer and the context, whatever the clock says", async () => {
    vi.setSystemTime(-1e12);
    onTestFinished(() => void vi.useRealTimers());
    const joined = await Group.join(welcome, joiner.keyPackage, joiner.secrets, joiner.keys);
    expect([text(joined.signer.credential), text(joined.context), joined.group.ownIndex]).toEqual(["m1", "roster", 3]);
    expectAgreement([joined.group, next]);
  });

  test("opens only for its own key package, secrets and key", async () => {
    const other = await candidate();
    await expect(join(welcome, other)).rejects.toEqual(refused(/No matching secret/));
    await expect(join(welcome, { ...joiner, keys: other.keys })).rejects.toEqual(refused(/another agent/));
    await expect(join(welcome, { ...joiner, secrets: other.secrets })).rejects.toEqual(refused(/another package/));
  });

  test("that is damaged is refused", async () => {
    for (let i = 0; i < welcome.length; i += 7) {
      await expect(join(flipped(welcome, i), joiner)).rejects.toEqual(refused(/Cannot join/));
    }
    await expect(join(Uint8Array.of(...welcome, 0), joiner)).rejects.toEqual(refused(/trailing/));
  });

  /** A Welcome that is consistent in all but what `change` does, as its signer could make one. */
  async function crafted(change): Promise<Uint8Array> {
    const epoch = decodeEpoch(next.save());
    const { context, tree } = epoch;
    const made = { tree, context, keys: signer.keys, pathSecret: undefined, confirmationTag: undefined };
    change(made);
    context.treeHash = await treeHashRoot(tree, suite.hash);
    const secrets = await initializeEpoch(ZEROS, ZEROS, context, ZEROS, suite.kdf);
    const { confirmationKey } = secrets.keySchedule;
    const tag = await createConfirmationTag(confirmationKey, context.confirmedTranscriptHash, suite.hash);
    const joiners = [{ keyPackage: decodeKeyPackage(joiner.keyPackage), pathSecret: made.pathSecret }];
    return makeWelcome({ ...epoch, confirmationTag: made.confirmationTag ?? tag }, secrets, joiners, EMPTY, made.keys);
  }

  test.each([
    ["another's signature", /signature is wrong/, (made) => Object.assign(made, { keys: generateKeyPair() })],
    ["a wrong path secret", /does not match/, (made) => Object.assign(made, { pathSecret: ZEROS })],
    ["a wrong confirmation tag", /confirmation tag/, (made) => Object.assign(made, { confirmationTag: ZEROS })],
    ["a renamed member", /leaf node signature/, ({ tree }) => tree[0].leaf.credential.identity.reverse()],
    ["a key off the curve", /curve/, ({ tree }) => Object.assign(tree[1].parent, { hpkePublicKey: offCurve })],
    [
      "a swapped parent key",
      /parent hash/,
      ({ tree }) => tree[1].parent.hpkePublicKey.set(generateKeyPair().publicKey),
    ],
    ["an unmerged leaf outside the tree", /descendant/, ({ tree }) => tree[3].parent.unmergedLeaves.push(2 ** 31)],
    ["a vast tree", /too many members/, ({ tree }) => Object.assign(tree, { 8190: tree[0] })],
  ])("with %s is refused", async (_, reason, change) => {
    await expect(join(await crafted(change), joiner)).rejects.toEqual(refused(reason));
  });
});

test.each([0, 19])(
  "a large tree, whose leaves are checked on other threads, is refused if leaf %i is forged",
  async (leaf) => {
    const [founder] = await groupOf(1);
    const joiners = await Promise.all(Array.from({ length: 20 }, () => candidate()));
    const { next, welcome } = await founder.group.commit(options({ add: joiners.map(({ keyPackage }) => keyPackage) }));
    const joiner = joiners.at(-1);
    expectAgreement([next, (await join(welcome, joiner)).group]);

    const epoch = decodeEpoch(next.save());
    epoch.tree[2 * leaf].leaf.credential.identity.reverse();
    epoch.context.treeHash = await treeHashRoot(epoch.tree, suite.hash);
    const secrets = await initializeEpoch(ZEROS, ZEROS, epoch.context, ZEROS, suite.kdf);
    const seated = [{ keyPackage: decodeKeyPackage(joiner.keyPackage), pathSecret: undefined }];
    const forged = await makeWelcome(epoch, secrets, seated, EMPTY, founder.keys);
    await expect(join(forged, joiner)).rejects.toEqual(refused(/leaf node signature/));
  },
);
