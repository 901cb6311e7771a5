// One block for each file of patches/. Each has a test that fails on ts-mls as published.

import { validateRatchetTree } from "ts-mls/clientState.js";
import { decodeUint8, uint8Encoder } from "ts-mls/codec/number.js";
import { encode } from "ts-mls/codec/tlsEncoder.js";
import { decodeVarLenType, varLenDataEncoder, varLenTypeEncoder } from "ts-mls/codec/variableLength.js";
import { deriveSecret } from "ts-mls/crypto/kdf.js";
import { signKeyPackage } from "ts-mls/keyPackage.js";
import { defaultKeyPackageEqualityConfig } from "ts-mls/keyPackageEqualityConfig.js";
import { initializeEpoch } from "ts-mls/keySchedule.js";
import { signLeafNodeKeyPackage } from "ts-mls/leafNode.js";
import { verifyParentHashes } from "ts-mls/parentHash.js";
import { getCommitSecret } from "ts-mls/pathSecrets.js";
import { treeHashRoot } from "ts-mls/treeHash.js";
import { toNodeIndex } from "ts-mls/treemath.js";
import { enumNumberToKey } from "ts-mls/util/enumHelpers.js";
import { describe, expect, test, vi } from "vitest";
import { hex } from "../../src/core/bytes.js";
import { generateKeyPair, keyPairOf } from "../../src/core/keys.js";
import { suite } from "../../src/mls/provider.js";
import { add, commitOf, joined, packageFor, processed, remove, statesOf, step } from "./ts-mls.js";

const authenticator = (state) => hex(state.keySchedule.epochAuthenticator);

describe("unmerged-leaves", () => {
  test("a Welcome is accepted when ancestors list different unmerged leaves", async () => {
    const { states } = await step(await statesOf(5), 4, []);
    const joiner = await packageFor();
    const renewed = (await step((await step(states, 0, [])).states, 0, [add(await packageFor())])).states;
    // Leaf 5 is unmerged at the root. Leaf 4's update then fills node 9, and leaf 0's the root again.
    const filled = (await step((await step(renewed, 4, [])).states, 0, [remove(1)])).states.toSpliced(1, 1);
    const { welcome, newState } = await commitOf(filled[0], [add(await packageFor()), add(joiner)]);
    expect(authenticator(await joined(welcome, joiner))).toBe(authenticator(newState));
  });

  test.each([
    ["lies outside the tree", 1, [1000], /descendant/],
    ["lies under another parent", 1, [2], /descendant/],
    ["is missing from a parent in between", 3, [1], /intermediate/],
  ])("a tree is refused if an unmerged leaf %s", async (_, node, unmergedLeaves, reason) => {
    const [{ ratchetTree, groupContext, clientConfig }] = (await step(await statesOf(4), 0, [])).states;
    const tree = ratchetTree.with(node, {
      nodeType: "parent",
      parent: { ...ratchetTree[node].parent, unmergedLeaves },
    });
    const { lifetimeConfig, authService } = clientConfig;
    const hash = await treeHashRoot(tree, suite.hash);
    const error = await validateRatchetTree(tree, groupContext, lifetimeConfig, authService, hash, suite);
    expect(error?.message).toMatch(reason);
  });
});

describe("removed-leaf-reused", () => {
  test("a member learns of its removal when an Add takes its leaf", async () => {
    const { states } = await step(await statesOf(3), 0, [remove(1), add(await packageFor())]);
    expect(states.map((state) => state.groupActiveState.kind)).toEqual(["active", "removedFromGroup", "active"]);
  });
});

describe("key-uniqueness", () => {
  async function withEncryptionKey(hpkePublicKey: Uint8Array) {
    const { publicPackage, privatePackage } = await packageFor();
    const key = privatePackage.signaturePrivateKey;
    const leafNode = await signLeafNodeKeyPackage({ ...publicPackage.leafNode, hpkePublicKey }, key, suite.signature);
    return add({ publicPackage: await signKeyPackage({ ...publicPackage, leafNode }, key, suite.signature) });
  }

  test("an Add may not bring the encryption key of a member or of another Add", async () => {
    const [state] = await statesOf(2);
    const taken = await withEncryptionKey(state.ratchetTree[2].leaf.hpkePublicKey);
    await expect(commitOf(state, [taken])).rejects.toThrow(/not unique/);
    const { publicKey } = generateKeyPair();
    const twins = [await withEncryptionKey(publicKey), await withEncryptionKey(publicKey)];
    await expect(commitOf(state, twins)).rejects.toThrow(/not unique/);
  });

  test("a signature key may return in the commit that removes it", async () => {
    const states = await statesOf(3);
    const again = await packageFor(keyPairOf(states[1].signaturePrivateKey));
    const { commit, welcome, newState } = await commitOf(states[0], [remove(1), add(again)]);
    expect(authenticator(await joined(welcome, again))).toBe(authenticator(newState));
    expect(authenticator(await processed(states[2], commit))).toBe(authenticator(newState));
  });
});

describe("lone-committer-secret", () => {
  test("the member removed from a group of two cannot derive the next epoch", async () => {
    const [stays, leaves] = await statesOf(2);
    const initSecret = leaves.keySchedule.initSecret;
    const { newState } = await commitOf(stays, [remove(1)]);
    const zeros = new Uint8Array(32);
    const guess = await initializeEpoch(initSecret, zeros, newState.groupContext, zeros, suite.kdf);
    expect(authenticator(guess)).not.toBe(authenticator(newState));
  });
});

describe("blank-root", () => {
  test("the commit secret follows the last node of the filtered path", async () => {
    const { states } = await step(await statesOf(4), 2, [remove(0), remove(1)]);
    const tree = states[2].ratchetTree;
    expect([tree[3], tree[5]?.nodeType]).toEqual([undefined, "parent"]);
    expect(authenticator(states[3])).toBe(authenticator(states[2]));
    const secret = suite.rng.randomBytes(32);
    const commitSecret = await getCommitSecret(tree, toNodeIndex(5), secret, suite.kdf);
    expect(hex(commitSecret)).toBe(hex(await deriveSecret(secret, "path", suite.kdf)));
  });
});

describe("spent-secrets", () => {
  test("the private key of a blanked node is dropped", async () => {
    const { states } = await step(await statesOf(4), 0, []);
    expect(Object.keys(states[0].privatePath.privateKeys)).toEqual(["0", "1", "3"]);
    for (const by of [0, 2]) {
      const [first] = (await step(states, by, [remove(1)])).states;
      expect(Object.keys(first.privatePath.privateKeys)).toEqual(["0", "3"]);
    }
  });

  test("retaining no past epoch retains none", async () => {
    const [state] = await statesOf(2);
    const keyRetentionConfig = { ...state.clientConfig.keyRetentionConfig, retainKeysForEpochs: 0 };
    const { newState } = await commitOf({ ...state, clientConfig: { ...state.clientConfig, keyRetentionConfig } }, []);
    expect(newState.historicalReceiverData.size).toBe(0);
  });
});

describe("bounded-vectors", () => {
  const decodeList = decodeVarLenType(decodeUint8);

  test("a long vector encodes without exhausting the stack", () => {
    const items = Array.from({ length: 100_000 }, (_, i) => i % 256);
    expect(decodeList(encode(varLenTypeEncoder(uint8Encoder))(items), 0)?.[0]).toEqual(items);
  });

  test("nested vectors share one budget, which the next decoding gets anew", () => {
    const lists = (count: number) =>
      encode(varLenTypeEncoder(varLenDataEncoder))(Array(count).fill(new Uint8Array(100_000)));
    expect(() => decodeVarLenType(decodeList)(lists(3), 0)).toThrow(/Too many items/);
    expect(decodeVarLenType(decodeList)(lists(2), 0)?.[0].length).toBe(2);
  });
});

describe("tree-hash-cache", () => {
  test("hashing a tree again costs only the path that changed, and gives what a first hashing does", async () => {
    const [{ ratchetTree }] = await statesOf(16);
    const counted = { ...suite.hash, digest: vi.fn(suite.hash.digest) };
    await treeHashRoot(ratchetTree, counted);
    counted.digest.mockClear();
    const changed = ratchetTree.with(12, undefined);
    const hash = await treeHashRoot(changed, counted);
    expect(counted.digest).toHaveBeenCalledTimes(5);
    expect(hex(hash)).toBe(hex(await treeHashRoot(structuredClone(changed), { ...suite.hash })));
  });
});

describe("cheap-lookups", () => {
  test("an enum is read once, not for each value decoded", () => {
    const one = vi.fn(() => 1);
    const toKey = enumNumberToKey(Object.defineProperty({}, "one", { get: one, enumerable: true }));
    expect([toKey(1), toKey(1), toKey(2)]).toEqual(["one", "one", undefined]);
    expect(one).toHaveBeenCalledTimes(1);
  });

  test("comparing two members' keys stops at the first difference", () => {
    const last = vi.fn(() => 0);
    const withKey = (first: number) => ({
      leafNode: { signaturePublicKey: Object.defineProperty([first, 0], 1, { get: last }) },
    });
    expect(defaultKeyPackageEqualityConfig.compareKeyPackages(withKey(1), withKey(2))).toBe(false);
    expect(last).not.toHaveBeenCalled();
  });
});

describe("parent-hashes", () => {
  /** Leaf 2's update has filled the root, and leaf 3 has been added below it since. */
  async function withUnmerged(unmergedLeaves: number[]) {
    const { states } = await step(await statesOf(3), 2, []);
    const { ratchetTree } = (await commitOf(states[2], [add(await packageFor())])).newState;
    expect(ratchetTree[3].parent.unmergedLeaves).toEqual([3]);
    return ratchetTree.with(3, { nodeType: "parent", parent: { ...ratchetTree[3].parent, unmergedLeaves } });
  }

  test.each([
    [[3], true],
    [[], false],
    [[3, 3], false],
    [[2, 3], false],
  ])("a tree whose root lists %j as unmerged is valid: %s", async (unmerged, valid) => {
    expect(await verifyParentHashes(await withUnmerged(unmerged), suite.hash)).toBe(valid);
  });
});
