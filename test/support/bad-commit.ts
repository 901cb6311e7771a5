import { AsyncLocalStorage } from "node:async_hooks";
import { getHpkePublicKey } from "ts-mls/ratchetTree.js";
import { directPath, leafWidth, toNodeIndex } from "ts-mls/treemath.js";
import { onTestFinished, vi } from "vitest";
import { hex } from "../../src/core/bytes.js";
import { keyId } from "../../src/core/keys.js";
import { decodeEpoch } from "../../src/mls/epoch.js";
import { Group } from "../../src/mls/index.js";
import { suite } from "../../src/mls/provider.js";

/**
 * Spoils the next commit in this process that encrypts a path secret to one of these agents (by `id`). It passes
 * `inspect` for everyone, but they cannot open it. Nor can a member that shares a parent key, and so a ciphertext,
 * with one of them; parents get keys only from earlier commits with a path. Call it at most once in a test.
 */
export function spoilNextCommit(...ids: string[]): { readonly spoiled: boolean } {
  const outcome = { spoiled: false };
  // Commits of several agents may overlap, so each carries its own targets.
  const running = new AsyncLocalStorage<{ keys: Set<string>; chosen: boolean }>();
  const { commit } = Group.prototype;
  const { seal } = suite.hpke;
  const commits = vi.spyOn(Group.prototype, "commit").mockImplementation(function (this: Group, options) {
    return running.run({ keys: keysHeldBy(this, ids), chosen: false }, () => commit.call(this, options));
  });
  const seals = vi.spyOn(suite.hpke, "seal").mockImplementation(async (publicKey, plaintext, info, aad) => {
    const sealed = await seal(publicKey, plaintext, info, aad);
    const own = running.getStore();
    if (own?.keys.has(hex(await suite.hpke.exportPublicKey(publicKey))) && (own.chosen || !outcome.spoiled)) {
      sealed.ct[0] ^= 1;
      own.chosen = true;
      outcome.spoiled = true;
      commits.mockRestore();
    }
    return sealed;
  });
  onTestFinished(() => {
    commits.mockRestore();
    seals.mockRestore();
  });
  return outcome;
}

function keysHeldBy(group: Group, ids: string[]): Set<string> {
  const { tree } = decodeEpoch(group.save());
  const keys = new Set<string>();
  for (const { index, signatureKey } of group.leaves()) {
    if (!ids.includes(keyId(signatureKey))) continue;
    const leaf = toNodeIndex(2 * index);
    for (const node of [leaf, ...directPath(leaf, leafWidth(tree.length))].map((position) => tree[position])) {
      const unmerged = node?.nodeType === "parent" && node.parent.unmergedLeaves.includes(index);
      if (node && !unmerged) keys.add(hex(getHpkePublicKey(node)));
    }
  }
  return keys;
}
