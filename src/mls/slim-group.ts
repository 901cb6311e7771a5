// An MLS group as SLIM uses one: a single committer, public commits, and whole MLSMessages on the wire.
import { randomBytes } from "node:crypto";
import { type ClientConfig, defaultClientConfig } from "ts-mls/clientConfig.js";
import { type ClientState, createGroup, joinGroup } from "ts-mls/clientState.js";
import { createCommit } from "ts-mls/createCommit.js";
import { createApplicationMessage } from "ts-mls/createMessage.js";
import {
  generateKeyPackageWithKey,
  type KeyPackage,
  makeKeyPackageRef,
  type PrivateKeyPackage,
} from "ts-mls/keyPackage.js";
import type { LeafNode } from "ts-mls/leafNode.js";
import { decodeMlsMessage, encodeMlsMessage, type MLSMessage } from "ts-mls/message.js";
import { unprotectPrivateMessage } from "ts-mls/messageProtection.js";
import { processMessage } from "ts-mls/processMessages.js";
import type { Proposal } from "ts-mls/proposal.js";
import { emptyPskIndex } from "ts-mls/pskIndex.js";
import { decryptGroupInfo, decryptGroupSecrets, type Welcome } from "ts-mls/welcome.js";
import { ignore } from "../core/async.js";
import { equal, hex, utf8, view } from "../core/bytes.js";
import { sha256 } from "../core/crypto.js";
import { type KeyPair, keyId } from "../core/keys.js";
import { HASH_BYTES, plain } from "./primitives.js";
import { suite } from "./provider.js";

/** Says whether a token vouches for a leaf's signature key. */
export type CredentialCheck = (token: string, publicKey: Uint8Array) => Promise<boolean>;

export interface SlimLeaf {
  /** The fingerprint of its signature key. */
  readonly id: string;
  readonly token: string;
  /** Differs each time that a member is added, even under the same key. */
  readonly seat: string;
}

export interface SlimKeyPackage {
  readonly bytes: Uint8Array;
  readonly publicPackage: KeyPackage;
  readonly privatePackage: PrivateKeyPackage;
}

export interface Opened {
  readonly sender: SlimLeaf;
  readonly plaintext: Uint8Array;
  /** Whether the sender had encrypted nothing before it in its epoch. */
  readonly first: boolean;
}

const YEAR_SECONDS = 365n * 24n * 3600n;
const leaves = new WeakMap<LeafNode, SlimLeaf>();

function configOf(check: CredentialCheck): ClientConfig {
  return {
    ...defaultClientConfig,
    // Retransmissions to others, and whatever was sent while this member was offline, use up generations that it never
    // sees. One past epoch is kept because nothing orders other members' messages against a commit.
    keyRetentionConfig: { retainKeysForGenerations: 10, retainKeysForEpochs: 1, maximumForwardRatchetSteps: 50_000 },
    authService: {
      validateCredential: async (credential, publicKey) =>
        credential.credentialType === "basic" && check(view(credential.identity).toString(), publicKey),
    },
  };
}

function decode(bytes: Uint8Array): MLSMessage {
  const [message, length] = decodeMlsMessage(plain(bytes), 0) ?? [];
  if (!message || length !== bytes.length) throw new Error("Not an MLS message.");
  return message;
}

function decodeKeyPackage(bytes: Uint8Array): KeyPackage {
  const message = decode(bytes);
  if (message.wireformat !== "mls_key_package") throw new Error("Not a key package.");
  return message.keyPackage;
}

function leafOf(node: LeafNode, index?: number): SlimLeaf {
  let leaf = leaves.get(node);
  if (!leaf) {
    const identity = node.credential.credentialType === "basic" ? node.credential.identity : new Uint8Array();
    // The creator holds leaf 0, and its commits replace its encryption key. The others never commit.
    const seat = hex(sha256(index === 0 ? identity : node.hpkePublicKey)).slice(0, 16);
    leaf = { id: keyId(node.signaturePublicKey), token: view(identity).toString(), seat };
    leaves.set(node, leaf);
  }
  return leaf;
}

function leafAt(tree: ClientState["ratchetTree"], index: number | undefined): SlimLeaf | undefined {
  const node = index === undefined ? undefined : tree[2 * index];
  return node?.nodeType === "leaf" ? leafOf(node.leaf, index) : undefined;
}

function wipe(secrets: Uint8Array[]): void {
  for (const secret of secrets) secret.fill(0);
}

/** ts-mls checks the signature of a Welcome, but does not say whose it is. */
async function signerOf(welcome: Welcome, own: SlimKeyPackage): Promise<number | undefined> {
  const key = await suite.hpke.importPrivateKey(own.privatePackage.initPrivateKey);
  const reference = await makeKeyPackageRef(own.publicPackage, suite.hash);
  const secrets = await decryptGroupSecrets(key, reference, welcome, suite.hpke);
  return secrets && (await decryptGroupInfo(welcome, secrets.joinerSecret, new Uint8Array(HASH_BYTES), suite))?.signer;
}

export async function slimKeyPackage(keys: KeyPair, token: string): Promise<SlimKeyPackage> {
  const now = BigInt(Math.floor(Date.now() / 1000));
  const packages = await generateKeyPackageWithKey(
    { credentialType: "basic", identity: plain(utf8(token)) },
    { versions: ["mls10"], ciphersuites: [suite.name], extensions: [], proposals: [], credentials: ["basic"] },
    { notBefore: now - 3600n, notAfter: now + YEAR_SECONDS },
    [],
    { signKey: keys.privateKey, publicKey: plain(keys.publicKey) },
    suite,
  );
  const keyPackage = packages.publicPackage;
  return { ...packages, bytes: encodeMlsMessage({ version: "mls10", wireformat: "mls_key_package", keyPackage }) };
}

/** Whom a key package claims to be for. Its signatures are checked when it is added. Throws on other bytes. */
export function keyPackageOwner(bytes: Uint8Array): SlimLeaf {
  return leafOf(decodeKeyPackage(bytes).leafNode);
}

/** The epoch in which a commit or an encrypted message claims to have been made. Throws on other bytes. */
export function epochOf(bytes: Uint8Array): bigint {
  const message = decode(bytes);
  if (message.wireformat === "mls_public_message") return message.publicMessage.content.epoch;
  if (message.wireformat === "mls_private_message") return message.privateMessage.epoch;
  throw new Error("Not a commit or an encrypted message.");
}

/** A call that rejects has changed nothing. */
export class SlimMlsGroup {
  #state: ClientState;
  #last: Promise<unknown> = Promise.resolve();
  readonly #moderatorId: string;

  private constructor(state: ClientState, moderatorId: string) {
    this.#state = state;
    this.#moderatorId = moderatorId;
  }

  static async create(own: SlimKeyPackage, check: CredentialCheck): Promise<SlimMlsGroup> {
    const { publicPackage, privatePackage } = own;
    const state = await createGroup(plain(randomBytes(32)), publicPackage, privatePackage, [], suite, configOf(check));
    return new SlimMlsGroup(state, keyId(publicPackage.leafNode.signaturePublicKey));
  }

  /** Takes a Welcome only from the moderator, whose commits alone are applied from then on. */
  static async join(
    bytes: Uint8Array,
    own: SlimKeyPackage,
    moderatorId: string,
    check: CredentialCheck,
  ): Promise<SlimMlsGroup> {
    const message = decode(bytes);
    if (message.wireformat !== "mls_welcome") throw new Error("Not a Welcome.");
    const { welcome } = message;
    const { publicPackage, privatePackage } = own;
    const config = configOf(check);
    const state = await joinGroup(
      welcome,
      publicPackage,
      privatePackage,
      emptyPskIndex,
      suite,
      undefined,
      undefined,
      config,
    );
    if (leafAt(state.ratchetTree, await signerOf(welcome, own))?.id !== moderatorId) {
      throw new Error("The Welcome is not signed by the moderator.");
    }
    wipe([privatePackage.initPrivateKey]);
    return new SlimMlsGroup(state, moderatorId);
  }

  get epoch(): bigint {
    return this.#state.groupContext.epoch;
  }

  leaves(): SlimLeaf[] {
    const tree = this.#state.ratchetTree;
    return tree.flatMap((node, index) => (node?.nodeType === "leaf" ? [leafOf(node.leaf, index / 2)] : []));
  }

  /** Commits and moves on at once: with one committer there is no race to lose. `remove` is a member's id. */
  commit(change: { add?: Uint8Array; remove?: string }): Promise<{ commit: Uint8Array; welcome?: Uint8Array }> {
    return this.#exclusive(async (state) => {
      const extraProposals: Proposal[] = [];
      if (change.remove !== undefined) {
        const removed = state.ratchetTree.findIndex(
          (_, index) => leafAt(state.ratchetTree, index)?.id === change.remove,
        );
        extraProposals.push({ proposalType: "remove", remove: { removed } });
      }
      if (change.add) extraProposals.push({ proposalType: "add", add: { keyPackage: decodeKeyPackage(change.add) } });
      const options = { extraProposals, wireAsPublicMessage: true, ratchetTreeExtension: true };
      const { newState, commit, welcome, consumed } = await createCommit({ state, cipherSuite: suite }, options);
      this.#adopt(newState, consumed);
      return {
        commit: encodeMlsMessage(commit),
        welcome: welcome && encodeMlsMessage({ version: "mls10", wireformat: "mls_welcome", welcome }),
      };
    });
  }

  /** Applies the moderator's commit, and says whether this member is still in the group. */
  apply(bytes: Uint8Array): Promise<boolean> {
    return this.#exclusive(async (state) => {
      const message = decode(bytes);
      if (message.wireformat !== "mls_public_message" && message.wireformat !== "mls_private_message") {
        throw new Error("Not a commit.");
      }
      const result = await processMessage(
        message,
        state,
        emptyPskIndex,
        (incoming) => {
          const sender = incoming.kind === "commit" ? leafAt(state.ratchetTree, incoming.senderLeafIndex) : undefined;
          return sender?.id === this.#moderatorId ? "accept" : "reject";
        },
        suite,
      );
      if (result.kind !== "newState" || result.actionTaken !== "accept") throw new Error("Not the moderator's commit.");
      if (result.newState.groupActiveState.kind !== "active") return false;
      this.#adopt(result.newState, result.consumed);
      return true;
    });
  }

  seal(plaintext: Uint8Array, authenticatedData: Uint8Array): Promise<Uint8Array> {
    return this.#exclusive(async (state) => {
      const sealed = await createApplicationMessage(state, plaintext, suite, authenticatedData);
      this.#adopt(sealed.newState, sealed.consumed);
      return encodeMlsMessage({
        version: "mls10",
        wireformat: "mls_private_message",
        privateMessage: sealed.privateMessage,
      });
    });
  }

  /** Gives "early" for a message of an epoch that is yet to come here, and "late" for one whose keys are gone. */
  open(bytes: Uint8Array, authenticatedData: Uint8Array): Promise<Opened | "early" | "late"> {
    return this.#exclusive(async (state) => {
      const decoded = decode(bytes);
      const message = decoded.wireformat === "mls_private_message" ? decoded.privateMessage : undefined;
      if (!message || !equal(message.authenticatedData, authenticatedData)) throw new Error("The header was changed.");
      if (message.epoch > this.epoch) return "early";
      const keys = message.epoch === this.epoch ? state : state.historicalReceiverData.get(message.epoch);
      if (!keys) return "late";
      const { tree, content, consumed } = await unprotectPrivateMessage(
        "keySchedule" in keys ? keys.keySchedule.senderDataSecret : keys.senderDataSecret,
        message,
        keys.secretTree,
        keys.ratchetTree,
        keys.groupContext,
        state.clientConfig.keyRetentionConfig,
        suite,
      );
      const framed = content.content;
      const index = framed.sender.senderType === "member" ? framed.sender.leafIndex : -1;
      const sender = leafAt(keys.ratchetTree, index);
      if (!sender || framed.contentType !== "application") throw new Error("Not an application message.");
      keys.secretTree = tree;
      wipe(consumed);
      return { sender, plaintext: framed.applicationData, first: tree[2 * index]?.application.generation === 1 };
    });
  }

  #adopt(state: ClientState, spent: Uint8Array[]): void {
    this.#state = state;
    wipe(spent);
  }

  /** Two steps from one state would use one key twice. */
  #exclusive<T>(step: (state: ClientState) => Promise<T>): Promise<T> {
    const result = this.#last.then(() => step(this.#state));
    this.#last = result.catch(ignore);
    return result;
  }
}
