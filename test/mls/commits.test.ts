import fc from "fast-check";
import { mlsExporter } from "ts-mls";
import { createContentCommitSignature } from "ts-mls/framedContent.js";
import { initializeEpoch } from "ts-mls/keySchedule.js";
import { signLeafNodeCommit } from "ts-mls/leafNode.js";
import { protectPublicMessage } from "ts-mls/messageProtectionPublic.js";
import { describe, expect, test, vi } from "vitest";
import { EMPTY, hex, utf8 } from "../../src/core/bytes.js";
import { generateKeyPair, keyId } from "../../src/core/keys.js";
import { decodeEpoch } from "../../src/mls/epoch.js";
import { readKeyPackage } from "../../src/mls/index.js";
import { decodeKeyPackage } from "../../src/mls/key-package.js";
import { suite } from "../../src/mls/provider.js";
import { decodeMessage, encodeMessage } from "../../src/mls/wire.js";
import { spoilNextCommit } from "../support/bad-commit.js";
import {
  candidate,
  expectAgreement,
  flipped,
  follow,
  groupOf,
  type Member,
  options,
  refused,
  text,
} from "./support.js";

describe("an honest commit", () => {
  test("shows every member the same changes, its maker and the removed included", async () => {
    const members = await groupOf(3);
    const joiner = await candidate("new");
    const changes = { add: [joiner.keyPackage], remove: [2], note: utf8("why"), credential: utf8("renamed") };
    const { commit, next } = await members[1].group.commit(options(changes));
    for (const { group } of members) {
      const { sender, note, added, removed, updated } = await group.inspect(commit);
      const names = [sender, ...added, ...removed, updated].map(({ credential }) => text(credential));
      expect([text(note), ...names]).toEqual(["why", "m1", "new", "m2", "renamed"]);
      expect(hex(added[0].signatureKey)).toBe(hex(joiner.keys.publicKey));
    }
    expect(next.leaves().map(({ credential }) => text(credential))).toEqual(["m0", "renamed", "new"]);
    expect([next.epoch, next.leaf(3)]).toEqual([2, undefined]);
    await expect(follow(members[1].group, commit)).rejects.toEqual(refused(/its maker/));
  });

  test("has a path only when asked, and without one its maker can open it too", async () => {
    const [{ group }] = await groupOf(2);
    const plain = await group.commit(options({ add: [(await candidate()).keyPackage] }));
    expect((await group.inspect(plain.commit)).updated).toBeUndefined();
    expectAgreement([plain.next, await follow(group, plain.commit)]);
    const renewed = await group.commit(options({ updatePath: true }));
    expect((await group.inspect(renewed.commit)).updated).toBeDefined();
    expect(renewed.welcome).toBeUndefined();
  });

  test("leaves its epoch usable, so that a loser can follow the winner", async () => {
    const [a, b] = (await groupOf(2)).map(({ group }) => group);
    const saved = hex(a.save());
    await a.commit(options({ updatePath: true }));
    await a.commit(options({ remove: [1] }));
    const won = await b.commit(options({ updatePath: true }));
    expectAgreement([won.next, await follow(a, won.commit)]);
    expectAgreement([a, b]);
    expect(hex(a.save())).toBe(saved);
  });

  test("that leaves its maker alone has a secret that the removed member cannot guess", async () => {
    const [a, b] = await groupOf(2);
    const { next } = await a.group.commit(options({ remove: [1] }));
    const { initSecret } = decodeEpoch(b.group.save()).secrets;
    const zeros = new Uint8Array(32);
    const guess = await initializeEpoch(initSecret, zeros, decodeEpoch(next.save()).context, zeros, suite.kdf);
    expect(hex(guess.keySchedule.epochAuthenticator)).not.toBe(hex(next.authenticator));
  });

  test("changes what is exported, which is the MLS exporter's value", async () => {
    const [a, b] = await groupOf(2);
    const { exporterSecret } = decodeEpoch(a.group.save()).secrets;
    const expected = hex(await mlsExporter(exporterSecret, "topic", EMPTY, 32, suite));
    expect(hex(b.group.exportSecret("topic"))).toBe(expected);
    expect(hex((await a.group.commit(options())).next.exportSecret("topic"))).not.toBe(expected);
  });

  test("cannot be made for an impossible change", async () => {
    const [a, b] = await groupOf(2);
    const { keyPackage } = await candidate();
    const twin = (await candidate("twin", b.keys)).keyPackage;
    const impossible = [[0], [2], [-1], [0.5], [1, 1]].map((remove) => ({ remove }));
    for (const change of [...impossible, { add: [keyPackage, keyPackage] }, { add: [twin] }, { add: [EMPTY] }]) {
      await expect(a.group.commit(options(change))).rejects.toEqual(refused(/Cannot make the commit/));
    }
    const credential = new Uint8Array(40_000);
    await expect(a.group.commit(options({ credential }))).rejects.toEqual(refused(/credential/, "too_large"));
  });

  test("makes the added encryption key one that is in use", async () => {
    const [{ group }] = await groupOf(1);
    const { keyPackage } = await candidate();
    const { encryptionKey } = await readKeyPackage(keyPackage);
    const { next } = await group.commit(options({ add: [keyPackage] }));
    expect([group.usesKey(encryptionKey), next.usesKey(encryptionKey)]).toEqual([false, true]);
  });
});

/** Changes a commit, then signs and tags it again, as its maker could. */
async function tampered(maker: Member, bytes: Uint8Array, change, keys = maker.keys): Promise<Uint8Array> {
  const { context, secrets, tree } = decodeEpoch(maker.group.save());
  const { content, auth } = decodeMessage("mls_public_message", bytes).publicMessage;
  const { commit, sender } = content;
  const setLeaf = async (fields, key = keys.privateKey) => {
    const leaf = { ...commit.path.leafNode, ...fields, groupId: context.groupId, leafIndex: sender.leafIndex };
    commit.path.leafNode = await signLeafNodeCommit(leaf, key, suite.signature);
  };
  await change({ commit, ...commit, auth, tree, setLeaf });
  const wireformat = "mls_public_message";
  const signed = await createContentCommitSignature(
    context,
    wireformat,
    commit,
    sender,
    EMPTY,
    keys.privateKey,
    suite.signature,
  );
  const whole = { wireformat, content: signed.framedContent, auth: { ...auth, signature: signed.signature } } as const;
  return encodeMessage({
    wireformat,
    publicMessage: await protectPublicMessage(secrets.membershipKey, context, whole, suite),
  });
}

describe("a dishonest commit", async () => {
  const members = await groupOf(5);
  const [maker] = members;
  const { commit: honest } = await maker.group.commit(options({ remove: [3], add: [(await candidate()).keyPackage] }));
  const inline = (proposal) => ({ proposalOrRefType: "proposal", proposal });
  const added = (proposals) => proposals[2].proposal.add.keyPackage;
  const offCurve = flipped(generateKeyPair().publicKey, 9);
  const stranger = generateKeyPair();
  const twin = decodeKeyPackage((await candidate("twin", members[1].keys)).keyPackage);

  async function expectRefusedByAll(commit: Uint8Array, reason: RegExp) {
    for (const { group } of members) await expect(group.inspect(commit)).rejects.toEqual(refused(reason));
  }

  test.each([
    ["no note", /exactly one note/, ({ proposals }) => proposals.shift()],
    ["two notes", /exactly one note/, ({ proposals }) => proposals.push(proposals[0])],
    [
      "a flood of proposals",
      /too many proposals/,
      ({ proposals }) => proposals.push(...Array(5000).fill(proposals[1])),
    ],
    [
      "a reference",
      /not inline/,
      ({ proposals }) => proposals.push({ proposalOrRefType: "reference", reference: EMPTY }),
    ],
    ["an unknown proposal", /neither/, (c) => c.proposals.push(inline({ proposalType: 0xf000, proposalData: EMPTY }))],
    [
      "an external init",
      /neither/,
      (c) => c.proposals.push(inline({ proposalType: "external_init", externalInit: { kemOutput: EMPTY } })),
    ],
    [
      "a removal far outside the tree",
      /empty/,
      (c) => Object.assign(c.proposals[1].proposal.remove, { removed: 2 ** 32 - 1 }),
    ],
    ["its maker's removal", /removing committer/, (c) => Object.assign(c.proposals[1].proposal.remove, { removed: 0 })],
    ["one removal twice", /same leaf/, ({ proposals }) => proposals.push(proposals[1])],
    [
      "a member added again",
      /already in/,
      (c) => c.proposals.push(inline({ proposalType: "add", add: { keyPackage: twin } })),
    ],
    [
      "a forged key package",
      /keypackage signature/,
      (c) => Object.assign(added(c.proposals), { initKey: stranger.publicKey }),
    ],
    ["an init key off the curve", /curve/, (c) => Object.assign(added(c.proposals), { initKey: offCurve })],
    ["a removal and no path", /without a path/, ({ commit }) => Object.assign(commit, { path: undefined })],
    ["a short path", /wrong length/, ({ path }) => path.nodes.pop()],
    ["a missing ciphertext", /number of ciphertexts/, ({ path }) => path.nodes[1].encryptedPathSecret.pop()],
    [
      "an empty ciphertext",
      /malformed ciphertext/,
      (c) => Object.assign(c.path.nodes[0].encryptedPathSecret[0], { ciphertext: EMPTY }),
    ],
    ["a parent key off the curve", /curve/, ({ path }) => Object.assign(path.nodes[0], { hpkePublicKey: offCurve })],
    [
      "a wrong parent hash",
      /Parent hash/,
      ({ path }) => Object.assign(path.nodes[0], { hpkePublicKey: stranger.publicKey }),
    ],
    ["a leaf key off the curve", /curve/, ({ setLeaf }) => setLeaf({ hpkePublicKey: offCurve })],
    ["its old leaf key", /same as/, ({ setLeaf, tree }) => setLeaf({ hpkePublicKey: tree[0].leaf.hpkePublicKey })],
    ["another's leaf key", /repeats/, ({ setLeaf, tree }) => setLeaf({ hpkePublicKey: tree[2].leaf.hpkePublicKey })],
    [
      "a parent's key in its leaf",
      /repeats/,
      ({ setLeaf, path }) => setLeaf({ hpkePublicKey: path.nodes[0].hpkePublicKey }),
    ],
    ["a forged leaf", /leaf node signature/, ({ setLeaf }) => setLeaf({}, stranger.privateKey)],
    [
      "a new signature key",
      /signature key/,
      (c) => c.setLeaf({ signaturePublicKey: stranger.publicKey }, stranger.privateKey),
    ],
    ["a certificate", /basic/, ({ setLeaf }) => setLeaf({ credential: { credentialType: "x509", certificates: [] } })],
  ])("with %s is refused by every member", async (_, reason, change) => {
    await expectRefusedByAll(await tampered(maker, honest, change), reason);
  });

  test("signed by another member, without the membership key, or out of place is refused by every member", async () => {
    await expectRefusedByAll(await tampered(maker, honest, () => {}, members[1].keys), /Signature invalid/);
    await expectRefusedByAll(flipped(honest, -1), /membership/);
    await expectRefusedByAll(flipped(honest, 5), /another group/);
    await expectRefusedByAll(
      (await (await follow(members[1].group, honest)).commit(options())).commit,
      /another epoch/,
    );
    await expectRefusedByAll(Uint8Array.of(...honest, 0), /trailing/);
    await expectRefusedByAll(Uint8Array.of(...honest.subarray(0, 4), 0x40, ...honest.subarray(4)), /canonical/);
    await expectRefusedByAll(maker.group.encrypt(EMPTY), /another kind/);
  });

  test("with random damage is refused", async () => {
    const position = fc.nat(honest.length - 1);
    const property = fc.asyncProperty(position, fc.integer({ min: 1, max: 255 }), async (at, mask) => {
      for (const damaged of [honest.with(at, honest[at] ^ mask), honest.subarray(0, at)]) {
        await expect(members[1].group.inspect(damaged)).rejects.toEqual(refused(/commit is invalid/));
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 500 });
  });

  test("with a wrong confirmation tag passes inspection and opens for nobody", async () => {
    const { commit } = await maker.group.commit(options());
    const bad = await tampered(maker, commit, ({ auth }) => auth.confirmationTag.reverse());
    const inspected = await members[1].group.inspect(bad);
    await expect(inspected.open()).rejects.toEqual(refused(/confirmation tag/));
  });

  test("with path secrets that do not match its keys does not open", async () => {
    const { seal } = suite.hpke;
    const spy = vi
      .spyOn(suite.hpke, "seal")
      .mockImplementation((key, secret, info) => seal(key, flipped(secret, 0), info));
    const { commit } = await maker.group.commit(options({ updatePath: true })).finally(() => spy.mockRestore());
    const inspected = await members[1].group.inspect(commit);
    await expect(inspected.open()).rejects.toEqual(refused(/does not match its public key/));
  });

  test("can shut out one member and still pass inspection everywhere", async () => {
    const outcome = spoilNextCommit(keyId(members[2].keys.publicKey));
    const { commit, next } = await maker.group.commit(options({ updatePath: true }));
    expect(outcome.spoiled).toBe(true);
    await expect((await members[2].group.inspect(commit)).open()).rejects.toEqual(refused(/Cannot open/));
    expectAgreement([next, ...(await Promise.all([1, 3, 4].map((i) => follow(members[i].group, commit))))]);
    const later = await maker.group.commit(options({ updatePath: true }));
    expectAgreement([later.next, await follow(members[2].group, later.commit)]);
  });
});
