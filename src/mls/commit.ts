// Making, checking and opening commits (RFC 9420 §12.4), from ts-mls's steps. Its own `processMessage` does not part
// the checks that all members make alike from those that need a private key, and a log needs the two apart.
import { defaultClientConfig } from "ts-mls/clientConfig.js";
import { applyProposals, type ClientState, nextEpochContext } from "ts-mls/clientState.js";
import {
  createConfirmationTag,
  createContentCommitSignature,
  type FramedContentCommit,
  verifyConfirmationTag,
} from "ts-mls/framedContent.js";
import type { KeyPackage } from "ts-mls/keyPackage.js";
import { type EpochSecrets, initializeEpoch } from "ts-mls/keySchedule.js";
import { protectPublicMessage, unprotectPublicMessage } from "ts-mls/messageProtectionPublic.js";
import { dropBlankedKeys } from "ts-mls/privateKeyPath.js";
import type { Proposal } from "ts-mls/proposal.js";
import type { ProposalOrRef } from "ts-mls/proposalOrRefType.js";
import { emptyPskIndex } from "ts-mls/pskIndex.js";
import type { RatchetTree } from "ts-mls/ratchetTree.js";
import { treeHashRoot } from "ts-mls/treeHash.js";
import { isAncestor, type LeafIndex, leafToNodeIndex, toLeafIndex, toNodeIndex } from "ts-mls/treemath.js";
import type { PathSecret } from "ts-mls/updatePath.js";
import { copy, EMPTY, equal } from "../core/bytes.js";
import type { KeyPair } from "../core/keys.js";
import { type Epoch, keptSecrets, type NewEpoch } from "./epoch.js";
import {
  checkKeyPackage,
  decodeKeyPackage,
  detach,
  type Leaf,
  NOTE_PROPOSAL,
  type Occupant,
  occupantOf,
} from "./key-package.js";
import { makePath, mergePath, openPath, type PathResult, type ProposedTree } from "./path.js";
import { HASH_BYTES } from "./primitives.js";
import { suite } from "./provider.js";
import { checkSize, leafAt, MAX_LEAVES } from "./tree.js";
import { makeWelcome, ZEROS } from "./welcome.js";
import { decodeMessage, encodeMessage, ensure } from "./wire.js";

const FORMAT = "mls_public_message";

export interface CommitOptions {
  /** Key packages. One may carry the signature key of a leaf that this commit removes. */
  readonly add: readonly Uint8Array[];
  /** Leaf indexes. */
  readonly remove: readonly number[];
  /** Signed with the commit and bound into the transcript. */
  readonly note: Uint8Array;
  /** Renews the committer's keys. A removal or a new credential does so anyway. */
  readonly updatePath: boolean;
  /** The committer's new credential. */
  readonly credential?: Uint8Array | undefined;
  /** Signed with the Welcome, for the joiners alone. */
  readonly welcomeContext: Uint8Array;
}

/** What a commit does. */
export interface Changes {
  readonly sender: Leaf;
  readonly note: Uint8Array;
  readonly added: Occupant[];
  readonly removed: Leaf[];
  /** The sender's new leaf, if the commit has a path. Its signature key is the sender's. */
  readonly updated?: Occupant;
}

/** The proposals of a commit, and the tree after them. */
interface Proposed extends ProposedTree {
  readonly note: Uint8Array;
  readonly removed: Leaf[];
  readonly added: [LeafIndex, KeyPackage][];
}

const NO_PATH: PathResult = { commitSecret: ZEROS, privateKeys: {} };

export async function makeCommit(
  current: Epoch,
  keys: KeyPair,
  options: CommitOptions,
): Promise<{ commit: Uint8Array; welcome?: Uint8Array; next: NewEpoch }> {
  const own = toLeafIndex(current.privatePath.leafIndex);
  const list: Proposal[] = [
    { proposalType: NOTE_PROPOSAL, proposalData: options.note },
    ...options.remove.map((removed): Proposal => ({ proposalType: "remove", remove: { removed } })),
    ...options.add.map((bytes): Proposal => ({ proposalType: "add", add: { keyPackage: decodeKeyPackage(bytes) } })),
  ];
  const proposals = list.map((proposal): ProposalOrRef => ({ proposalOrRefType: "proposal", proposal }));
  const proposed = await propose(current, proposals, own);
  const wantsPath = options.updatePath || options.remove.length > 0 || options.credential !== undefined;
  const made = wantsPath ? await makePath(current, proposed, keys, options.credential) : undefined;
  const tree = made?.tree ?? proposed.tree;

  const { framedContent: content, signature } = await createContentCommitSignature(
    current.context,
    FORMAT,
    { proposals, path: made?.path },
    { senderType: "member", leafIndex: own },
    EMPTY,
    keys.privateKey,
    suite.signature,
  );
  const { next, secrets } = await advance(current, tree, content, signature, made ?? NO_PATH);
  const auth = { contentType: "commit", signature, confirmationTag: next.epoch.confirmationTag } as const;
  const signed = { wireformat: FORMAT, content, auth } as const;
  const publicMessage = await protectPublicMessage(current.secrets.membershipKey, current.context, signed, suite);
  const commit = encodeMessage({ wireformat: FORMAT, publicMessage });
  if (proposed.added.length === 0) return { commit, next };

  const joiners = proposed.added.map(([index, keyPackage]) => {
    const above = ({ nodeIndex }: PathSecret): boolean =>
      isAncestor(leafToNodeIndex(index), toNodeIndex(nodeIndex), tree.length);
    return { keyPackage, pathSecret: made?.secrets.find(above)?.secret };
  });
  return { commit, next, welcome: await makeWelcome(next.epoch, secrets, joiners, options.welcomeContext, keys) };
}

/** Nothing before `open` may depend on which member runs it. */
export async function inspectCommit(
  current: Epoch,
  bytes: Uint8Array,
): Promise<{ changes: Changes; open(): Promise<NewEpoch> }> {
  const { context, secrets } = current;
  const message = decodeMessage(FORMAT, bytes).publicMessage;
  const { content, auth } = message;
  ensure(content.contentType === "commit" && auth.contentType === "commit", "it is another kind of MLS message");
  ensure(equal(content.groupId, context.groupId), "it is for another group");
  ensure(content.epoch === context.epoch, "it is for another epoch");
  ensure(content.sender.senderType === "member", "its sender is not a member");
  ensure(auth.confirmationTag.length === HASH_BYTES, "its confirmation tag is malformed");
  await unprotectPublicMessage(secrets.membershipKey, context, current.tree, message, suite);

  const sender = leafAt(current.tree, content.sender.leafIndex);
  const proposed = await propose(current, content.commit.proposals, toLeafIndex(sender.index));
  const { note, removed, added } = proposed;
  const { path } = content.commit;
  ensure(path || removed.length === 0, "it removes a member without a path");
  const tree = path ? await mergePath(context, proposed, sender, path) : proposed.tree;

  const open = async (): Promise<NewEpoch> => {
    const own = current.privatePath.leafIndex;
    ensure(!removed.some(({ index }) => index === own), "it removes this member");
    ensure(!path || sender.index !== own, "only its maker's pending state holds the secrets of its path");
    const result = path ? await openPath(current, { ...proposed, tree }, sender, path) : NO_PATH;
    const { next, secrets } = await advance(current, tree, content, auth.signature, result);
    const key = secrets.keySchedule.confirmationKey;
    ensure(
      await verifyConfirmationTag(key, auth.confirmationTag, next.epoch.context.confirmedTranscriptHash, suite.hash),
      "its confirmation tag is wrong",
    );
    return next;
  };
  const changes = { sender, note, removed, added: added.map(([, { leafNode }]) => occupantOf(leafNode)) };
  return { changes: path ? { ...changes, updated: occupantOf(path.leafNode) } : changes, open };
}

async function propose(current: Epoch, proposals: ProposalOrRef[], sender: LeafIndex): Promise<Proposed> {
  ensure(proposals.length <= 2 * MAX_LEAVES, "it has too many proposals");
  const notes: Uint8Array[] = [];
  const removed: Leaf[] = [];
  for (const entry of proposals) {
    ensure(entry.proposalOrRefType === "proposal", "a proposal is not inline");
    const { proposal } = entry;
    if (proposal.proposalType === "add") {
      const { keyPackage } = proposal.add;
      checkKeyPackage(keyPackage);
      keyPackage.leafNode = detach(keyPackage.leafNode);
    } else if (proposal.proposalType === "remove") {
      ensure(Number.isInteger(proposal.remove.removed), "it names a leaf that is empty");
      removed.push(leafAt(current.tree, proposal.remove.removed));
    } else {
      ensure(proposal.proposalType === NOTE_PROPOSAL, "a proposal is neither an add, a removal nor the note");
      notes.push(proposal.proposalData);
    }
  }
  const [note] = notes;
  ensure(note && notes.length === 1, "it must have exactly one note");

  // For adds and removals ts-mls reads no more of its state than this. It checks signatures and that keys are unique.
  const { context: groupContext, tree: ratchetTree, privatePath } = current;
  const state = { groupContext, ratchetTree, privatePath, clientConfig: defaultClientConfig } as ClientState;
  const { tree, additionalResult } = await applyProposals(state, proposals, sender, emptyPskIndex, false, suite);
  checkSize(tree);
  const added = additionalResult.kind === "memberCommit" ? additionalResult.addedLeafNodes : [];
  return { note: copy(note), removed, added, addedNodes: added.map(([index]) => leafToNodeIndex(index)), tree };
}

async function advance(
  current: Epoch,
  tree: RatchetTree,
  content: FramedContentCommit,
  signature: Uint8Array,
  { commitSecret, privateKeys }: PathResult,
): Promise<{ next: NewEpoch; secrets: EpochSecrets }> {
  const treeHash = await treeHashRoot(tree, suite.hash);
  const { context: before, confirmationTag: tagBefore, privatePath: held } = current;
  const context = await nextEpochContext(before, FORMAT, content, signature, treeHash, tagBefore, suite.hash);
  const secrets = await initializeEpoch(current.secrets.initSecret, commitSecret, context, ZEROS, suite.kdf);
  const { keySchedule, encryptionSecret } = secrets;
  const epoch: Epoch = {
    context,
    tree,
    privatePath: dropBlankedKeys({ ...held, privateKeys: { ...held.privateKeys, ...privateKeys } }, tree),
    confirmationTag: await createConfirmationTag(
      keySchedule.confirmationKey,
      context.confirmedTranscriptHash,
      suite.hash,
    ),
    secrets: keptSecrets(keySchedule),
  };
  return { next: { epoch, encryptionSecret }, secrets };
}
