// The two ways into a group: founding it (RFC 9420 §11) and a Welcome (§12.4.3).
import { defaultClientConfig } from "ts-mls/clientConfig.js";
import { throwIfDefined, validateRatchetTree } from "ts-mls/clientState.js";
import { deriveSecret } from "ts-mls/crypto/kdf.js";
import type { Extension } from "ts-mls/extension.js";
import { createConfirmationTag, verifyConfirmationTag } from "ts-mls/framedContent.js";
import type { GroupContext } from "ts-mls/groupContext.js";
import { type GroupInfo, signGroupInfo, verifyGroupInfoSignature } from "ts-mls/groupInfo.js";
import { type KeyPackage, makeKeyPackageRef } from "ts-mls/keyPackage.js";
import { deriveKeySchedule, initializeKeySchedule } from "ts-mls/keySchedule.js";
import { pathToRoot } from "ts-mls/pathSecrets.js";
import { decodeRatchetTree, encodeRatchetTree, findLeafIndex, type RatchetTree } from "ts-mls/ratchetTree.js";
import { treeHashRoot } from "ts-mls/treeHash.js";
import { toLeafIndex } from "ts-mls/treemath.js";
import { firstCommonAncestor } from "ts-mls/updatePath.js";
import {
  decryptGroupInfo,
  decryptGroupSecrets,
  type EncryptedGroupSecrets,
  encryptGroupInfo,
  encryptGroupSecrets,
} from "ts-mls/welcome.js";
import { copy, EMPTY, equal } from "../core/bytes.js";
import { type KeyPair, keyPairOf } from "../core/keys.js";
import { type Epoch, keptSecrets, type NewEpoch } from "./epoch.js";
import {
  CONTEXT_EXTENSION,
  checkLeaf,
  decodeKeyPackage,
  generateKeyPackage,
  type Leaf,
  splitSecrets,
} from "./key-package.js";
import { HASH_BYTES, isPoint } from "./primitives.js";
import { suite, verifyingInParallel } from "./provider.js";
import { checkSize, leafAt, pathKeys } from "./tree.js";
import { decodeMessage, decodeWhole, encodeMessage, ensure } from "./wire.js";

/** A smaller tree's signatures are checked sooner than other threads would answer. */
const PARALLEL_NODES = 32;

/** The PSK secret when there is no PSK, and the commit secret when there is no path. */
export const ZEROS: Uint8Array = new Uint8Array(HASH_BYTES);

export async function found(groupId: Uint8Array, keys: KeyPair, credential: Uint8Array): Promise<NewEpoch> {
  const { publicPackage, privatePackage } = await generateKeyPackage(keys, credential);
  const tree: RatchetTree = [{ nodeType: "leaf", leaf: publicPackage.leafNode }];
  const context: GroupContext = {
    version: "mls10",
    cipherSuite: suite.name,
    groupId: copy(groupId),
    epoch: 0n,
    treeHash: await treeHashRoot(tree, suite.hash),
    confirmedTranscriptHash: EMPTY,
    extensions: [],
  };
  const epochSecret = suite.rng.randomBytes(HASH_BYTES);
  const schedule = await initializeKeySchedule(epochSecret, suite.kdf);
  return {
    epoch: {
      context,
      tree,
      privatePath: { leafIndex: 0, privateKeys: { 0: privatePackage.hpkePrivateKey } },
      confirmationTag: await createConfirmationTag(schedule.confirmationKey, EMPTY, suite.hash),
      secrets: keptSecrets(schedule),
    },
    encryptionSecret: await deriveSecret(epochSecret, "encryption", suite.kdf),
  };
}

export async function makeWelcome(
  { context, tree, confirmationTag, privatePath }: Epoch,
  { joinerSecret, welcomeSecret }: { joinerSecret: Uint8Array; welcomeSecret: Uint8Array },
  joiners: { keyPackage: KeyPackage; pathSecret: Uint8Array | undefined }[],
  welcomeContext: Uint8Array,
  keys: KeyPair,
): Promise<Uint8Array> {
  const extensions: Extension[] = [
    { extensionType: CONTEXT_EXTENSION, extensionData: welcomeContext },
    { extensionType: "ratchet_tree", extensionData: encodeRatchetTree(tree) },
  ];
  const unsigned = { groupContext: context, extensions, confirmationTag, signer: privatePath.leafIndex };
  const info = await signGroupInfo(unsigned, keys.privateKey, suite.signature);
  const encryptedGroupInfo = await encryptGroupInfo(info, welcomeSecret, suite);
  const secrets: EncryptedGroupSecrets[] = [];
  for (const { keyPackage, pathSecret } of joiners) {
    const initKey = await suite.hpke.importPublicKey(keyPackage.initKey);
    const groupSecrets = { joinerSecret, pathSecret, psks: [] };
    const { enc, ct } = await encryptGroupSecrets(initKey, encryptedGroupInfo, groupSecrets, suite.hpke);
    const newMember = await makeKeyPackageRef(keyPackage, suite.hash);
    secrets.push({ newMember, encryptedGroupSecrets: { kemOutput: enc, ciphertext: ct } });
  }
  const welcome = { cipherSuite: suite.name, secrets, encryptedGroupInfo };
  return encodeMessage({ wireformat: "mls_welcome", welcome });
}

export async function openWelcome(
  bytes: Uint8Array,
  keyPackageBytes: Uint8Array,
  secrets: Uint8Array,
  keys: KeyPair,
): Promise<NewEpoch & { signer: Leaf; welcomeContext: Uint8Array }> {
  const keyPackage = decodeKeyPackage(keyPackageBytes);
  const { initKey, leafKey } = splitSecrets(secrets);
  ensure(equal(keyPackage.leafNode.signaturePublicKey, keys.publicKey), "the key package is another agent's");
  ensure(equal(keyPackage.leafNode.hpkePublicKey, keyPairOf(leafKey).publicKey), "the secrets are another package's");

  const { welcome } = decodeMessage("mls_welcome", bytes);
  ensure(welcome.cipherSuite === suite.name, "it is for another cipher suite");
  const reference = await makeKeyPackageRef(keyPackage, suite.hash);
  const given = await decryptGroupSecrets(await suite.hpke.importPrivateKey(initKey), reference, welcome, suite.hpke);
  ensure(given?.psks.length === 0, "its secrets are malformed");
  const info = await decryptGroupInfo(welcome, given.joinerSecret, ZEROS, suite);
  ensure(info, "its group info is malformed");
  const { tree, signer } = await checkedTree(info);

  const ownIndex = findLeafIndex(tree, keyPackage.leafNode);
  ensure(ownIndex !== undefined && ownIndex !== signer.index, "its tree has no leaf for the key package");
  const ancestor = firstCommonAncestor(tree, ownIndex, toLeafIndex(signer.index));
  const pathSecrets = given.pathSecret ? await pathToRoot(tree, ancestor, given.pathSecret, suite.kdf) : {};
  const privateKeys = { ...(await pathKeys(tree, pathSecrets)), [2 * ownIndex]: leafKey };

  // A copy, because later epochs keep the id and must not keep the whole group info alive through it.
  const context = { ...info.groupContext, groupId: copy(info.groupContext.groupId) };
  const { confirmationTag } = info;
  const [schedule, encryptionSecret] = await deriveKeySchedule(given.joinerSecret, ZEROS, context, suite.kdf);
  ensure(
    await verifyConfirmationTag(schedule.confirmationKey, confirmationTag, context.confirmedTranscriptHash, suite.hash),
    "its confirmation tag is wrong",
  );
  const privatePath = { leafIndex: ownIndex, privateKeys };
  const epoch = { context, tree, privatePath, confirmationTag, secrets: keptSecrets(schedule) };
  return { epoch, encryptionSecret, signer, welcomeContext: extensionOf(info, CONTEXT_EXTENSION) };
}

async function checkedTree(info: GroupInfo): Promise<{ tree: RatchetTree; signer: Leaf }> {
  const context = info.groupContext;
  ensure(context.cipherSuite === suite.name, "it is for another cipher suite");
  ensure(context.extensions.length === 0, "its group has extensions");
  ensure(context.epoch < 2n ** 52n, "its epoch is out of range");
  const tree = decodeWhole(decodeRatchetTree, extensionOf(info, "ratchet_tree"));
  checkSize(tree);
  const signer = leafAt(tree, info.signer);
  ensure(await verifyGroupInfoSignature(info, signer.signatureKey, suite.signature), "its signature is wrong");
  for (const node of tree) {
    if (node?.nodeType === "leaf") checkLeaf(node.leaf);
    else if (node) ensure(isPoint(node.parent.hpkePublicKey), "an encryption key is not on the curve");
  }
  const { lifetimeConfig, authService } = defaultClientConfig;
  const validate = async (provider: typeof suite): Promise<void> =>
    throwIfDefined(await validateRatchetTree(tree, context, lifetimeConfig, authService, context.treeHash, provider));
  if (tree.length < PARALLEL_NODES) await validate(suite);
  else ensure(await verifyingInParallel(validate), "a leaf node signature is wrong");
  return { tree, signer };
}

function extensionOf(info: GroupInfo, type: Extension["extensionType"]): Uint8Array {
  const [extension, second] = info.extensions.filter(({ extensionType }) => extensionType === type);
  ensure(extension && !second, "it lacks an extension or repeats one");
  return copy(extension.extensionData);
}
