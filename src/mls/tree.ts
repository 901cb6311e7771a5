// Questions about a ratchet tree.
import { deriveSecret } from "ts-mls/crypto/kdf.js";
import type { LeafNode } from "ts-mls/leafNode.js";
import type { PathSecrets } from "ts-mls/pathSecrets.js";
import { getHpkePublicKey, type RatchetTree } from "ts-mls/ratchetTree.js";
import { nodeWidth } from "ts-mls/treemath.js";
import { equal, view } from "../core/bytes.js";
import { deriveKeyPair } from "./hpke.js";
import { type Leaf, occupantOf } from "./key-package.js";
import { suite } from "./provider.js";
import { ensure } from "./wire.js";

/** Bounds the work that a commit or a Welcome can cause. The limit on a channel's members is lower, and not ours. */
export const MAX_LEAVES = 2048;

export function checkSize(tree: RatchetTree): void {
  ensure(tree.length <= nodeWidth(MAX_LEAVES), "the group has too many members");
}

export function leafNodeAt(tree: RatchetTree, index: number): LeafNode | undefined {
  const node = tree[2 * index];
  return node?.nodeType === "leaf" ? node.leaf : undefined;
}

export function leafAt(tree: RatchetTree, index: number): Leaf {
  const leaf = leafNodeAt(tree, index);
  ensure(leaf, "it names a leaf that is empty");
  return { index, ...occupantOf(leaf) };
}

export function keyName(key: Uint8Array): string {
  return view(key).toString("latin1");
}

export function encryptionKeys(tree: RatchetTree): string[] {
  return tree.flatMap((node) => (node ? keyName(getHpkePublicKey(node)) : []));
}

/** The private keys of path secrets, each checked against its node's public key (RFC 9420 §7.5, §12.4.3.1). */
export async function pathKeys(tree: RatchetTree, secrets: PathSecrets): Promise<Record<number, Uint8Array>> {
  const keys: Record<number, Uint8Array> = {};
  for (const [index, secret] of Object.entries(secrets)) {
    const node = tree[Number(index)];
    const { publicKey, privateKey } = deriveKeyPair(await deriveSecret(secret, "node", suite.kdf));
    ensure(node && equal(getHpkePublicKey(node), publicKey), "a path secret does not match its public key");
    keys[Number(index)] = privateKey;
  }
  return keys;
}
