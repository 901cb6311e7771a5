// The update path of a commit (RFC 9420 §7.4 to §7.6): its maker's part, the public part, and a receiver's part.
import { defaultClientConfig } from "ts-mls/clientConfig.js";
import { throwIfDefined, validateLeafNodeUpdateOrCommit } from "ts-mls/clientState.js";
import { applyUpdatePathSecret, filterNewLeaves } from "ts-mls/createCommit.js";
import type { GroupContext } from "ts-mls/groupContext.js";
import { getCommitSecret, pathToPathSecrets, pathToRoot } from "ts-mls/pathSecrets.js";
import { filteredDirectPathAndCopathResolution, type RatchetTree } from "ts-mls/ratchetTree.js";
import { treeHashRoot } from "ts-mls/treeHash.js";
import { type NodeIndex, toLeafIndex, toNodeIndex } from "ts-mls/treemath.js";
import { applyUpdatePath, createUpdatePath, type PathSecret, type UpdatePath } from "ts-mls/updatePath.js";
import { copy, equal } from "../core/bytes.js";
import type { KeyPair } from "../core/keys.js";
import type { Epoch } from "./epoch.js";
import { basicCredential, checkLeaf, detach, type Leaf } from "./key-package.js";
import { HASH_BYTES, isPoint, POINT_BYTES, TAG_BYTES } from "./primitives.js";
import { suite } from "./provider.js";
import { encryptionKeys, leafNodeAt, pathKeys } from "./tree.js";
import { ensure } from "./wire.js";

/** The tree after a commit's proposals. The leaves that it added get their path secret in the Welcome instead. */
export interface ProposedTree {
  readonly tree: RatchetTree;
  readonly addedNodes: NodeIndex[];
}

/** What a path gives one member. */
export interface PathResult {
  readonly commitSecret: Uint8Array;
  readonly privateKeys: Record<number, Uint8Array>;
}

export async function makePath(
  current: Epoch,
  proposed: ProposedTree,
  keys: KeyPair,
  credential: Uint8Array | undefined,
): Promise<PathResult & { tree: RatchetTree; path: UpdatePath; secrets: PathSecret[] }> {
  const own = toLeafIndex(current.privatePath.leafIndex);
  const leaf = leafNodeAt(proposed.tree, own);
  ensure(leaf, "it removes its own maker");
  // ts-mls copies the new leaf's credential from the old one.
  const start = credential
    ? proposed.tree.with(2 * own, { nodeType: "leaf", leaf: { ...leaf, credential: basicCredential(credential) } })
    : proposed.tree;
  const [tree, path, secrets, leafKey] = await createUpdatePath(
    start,
    own,
    current.context,
    keys.privateKey,
    suite,
    proposed.addedNodes,
  );
  const top = secrets.at(-1);
  // A member left alone shares the commit secret with nobody, but whoever it removed must not be able to guess it.
  const commitSecret = top
    ? await getCommitSecret(tree, toNodeIndex(top.nodeIndex), top.secret, suite.kdf)
    : suite.rng.randomBytes(HASH_BYTES);
  const privateKeys = await pathKeys(tree, pathToPathSecrets(secrets));
  privateKeys[2 * own] = await suite.hpke.exportPrivateKey(leafKey);
  return { tree, path, secrets, commitSecret, privateKeys };
}

/** Checks all that can be checked without a private key, and gives the new epoch's tree. */
export async function mergePath(
  context: GroupContext,
  proposed: ProposedTree,
  sender: Leaf,
  { leafNode, nodes }: UpdatePath,
): Promise<RatchetTree> {
  const index = toLeafIndex(sender.index);
  checkLeaf(leafNode);
  ensure(equal(leafNode.signaturePublicKey, sender.signatureKey), "its path changes the sender's signature key");
  const { authService } = defaultClientConfig;
  throwIfDefined(await validateLeafNodeUpdateOrCommit(leafNode, index, context, authService, suite.signature));

  const steps = filteredDirectPathAndCopathResolution(index, proposed.tree);
  ensure(nodes.length === steps.length, "its path has the wrong length");
  for (const [level, { hpkePublicKey, encryptedPathSecret }] of nodes.entries()) {
    ensure(isPoint(hpkePublicKey), "an encryption key is not on the curve");
    const recipients = filterNewLeaves(steps[level]?.resolution ?? [], proposed.addedNodes);
    ensure(encryptedPathSecret.length === recipients.length, "its path has the wrong number of ciphertexts");
    for (const { kemOutput, ciphertext } of encryptedPathSecret) {
      const wellFormed = kemOutput.length === POINT_BYTES && ciphertext.length === HASH_BYTES + TAG_BYTES;
      ensure(wellFormed, "its path has a malformed ciphertext");
    }
  }

  // The tree outlives the commit, whose ciphertexts it would otherwise keep in memory.
  const kept = nodes.map((node) => ({ ...node, hpkePublicKey: copy(node.hpkePublicKey) }));
  const tree = await applyUpdatePath(proposed.tree, index, { leafNode: detach(leafNode), nodes: kept }, suite.hash);
  const used = encryptionKeys(tree);
  ensure(new Set(used).size === used.length, "its path repeats an encryption key");
  return tree;
}

/** Decrypts this member's path secret. The tree is the one that `mergePath` gave. */
export async function openPath(
  current: Epoch,
  { tree, addedNodes }: ProposedTree,
  sender: Leaf,
  path: UpdatePath,
): Promise<PathResult> {
  const treeHash = await treeHashRoot(tree, suite.hash);
  const provisional = { ...current.context, epoch: current.context.epoch + 1n, treeHash };
  const { nodeIndex, pathSecret } = await applyUpdatePathSecret(
    tree,
    current.privatePath,
    toLeafIndex(sender.index),
    provisional,
    path,
    addedNodes,
    suite,
  );
  return {
    privateKeys: await pathKeys(tree, await pathToRoot(tree, nodeIndex, pathSecret, suite.kdf)),
    commitSecret: await getCommitSecret(tree, nodeIndex, pathSecret, suite.kdf),
  };
}
