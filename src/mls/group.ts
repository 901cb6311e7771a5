import { leafWidth } from "ts-mls/treemath.js";
import { EMPTY, equal } from "../core/bytes.js";
import { sha256 } from "../core/crypto.js";
import { type KeyPair, privateKeyObject, publicKeyObject } from "../core/keys.js";
import { type Changes, type CommitOptions, inspectCommit, makeCommit } from "./commit.js";
import { decodeEpoch, type Epoch, encodeEpoch, type NewEpoch } from "./epoch.js";
import type { Leaf } from "./key-package.js";
import { MessageCipher } from "./messages.js";
import { HASH_BYTES } from "./primitives.js";
import { expander, SecretTree, type SlotChange } from "./secret-tree.js";
import { encryptionKeys, keyName, leafAt } from "./tree.js";
import { found, openWelcome } from "./welcome.js";
import { ensure, refusal, refusing } from "./wire.js";

/** A commit that has passed every check that all members make alike. */
export interface InspectedCommit extends Changes {
  /** The next epoch. Throws if this member cannot derive it, is removed, or made the commit's path itself. */
  open(): Promise<Group>;
}

export type Decrypted =
  | { readonly kind: "past" }
  | { readonly kind: "too_far" }
  | {
      readonly kind: "message";
      readonly sender: Leaf;
      readonly generation: number;
      readonly plaintext: Uint8Array;
      /** Moves the sender's receive ratchet past this message. The keys of skipped generations are lost. */
      accept(): void;
    };

const expandExported = expander("exported", HASH_BYTES);

/**
 * One member's view of one epoch. A change of epoch gives a new `Group`, which shares no secret of this epoch, and
 * leaves this one usable. Two objects for the same epoch would use the same message keys, so only one may encrypt.
 * Bad input throws `invalid_argument` and changes nothing. Bytes that are handed out must not be modified.
 */
export class Group {
  readonly groupId: Uint8Array;
  readonly epoch: number;
  readonly ownIndex: number;
  /** Equal for two members only if they agree on the epoch (RFC 9420 §8.7). */
  readonly authenticator: Uint8Array;

  // Truly private, so that logging a group shows no secret.
  readonly #state: Epoch;
  readonly #keys: KeyPair;
  readonly #secretTree: SecretTree;
  readonly #cipher: MessageCipher;
  readonly #byIndex: (Leaf | undefined)[];
  readonly #leaves: readonly Leaf[];
  #encryptionKeys: Set<string> | undefined;

  private constructor(state: Epoch, secretTree: SecretTree, keys: KeyPair) {
    const { context, tree, secrets } = state;
    this.groupId = context.groupId;
    this.epoch = Number(context.epoch);
    this.ownIndex = state.privatePath.leafIndex;
    this.authenticator = secrets.epochAuthenticator;
    this.#state = state;
    this.#keys = keys;
    this.#secretTree = secretTree;
    this.#cipher = new MessageCipher(context, secrets.senderDataSecret);
    this.#byIndex = Array.from(
      { length: leafWidth(tree.length) },
      (_, index) => tree[2 * index] && leafAt(tree, index),
    );
    this.#leaves = this.#byIndex.filter((leaf) => leaf !== undefined);
  }

  static #begin({ epoch, encryptionSecret }: NewEpoch, keys: KeyPair): Group {
    const secretTree = SecretTree.fresh(leafWidth(epoch.tree.length), epoch.privatePath.leafIndex, encryptionSecret);
    return new Group(epoch, secretTree, keys);
  }

  /** A new group, in epoch 0, whose only member is the caller. */
  static create(groupId: Uint8Array, keys: KeyPair, credential: Uint8Array): Promise<Group> {
    return refusing("Cannot create the group", async () => Group.#begin(await found(groupId, keys, credential), keys));
  }

  /** Anyone can make a Welcome for a key package: the caller must judge `signer` and `context`. */
  static join(
    welcome: Uint8Array,
    keyPackage: Uint8Array,
    secrets: Uint8Array,
    keys: KeyPair,
  ): Promise<{ group: Group; signer: Leaf; context: Uint8Array }> {
    return refusing("Cannot join with this Welcome", async () => {
      const opened = await openWelcome(welcome, keyPackage, secrets, keys);
      return { group: Group.#begin(opened, keys), signer: opened.signer, context: opened.welcomeContext };
    });
  }

  /** From `save()` and the slots as `takeSlots()` left them. Throws `storage` or `unsupported_version`. */
  static restore(state: Uint8Array, slots: Iterable<[number, Uint8Array]>, keys: KeyPair): Group {
    try {
      const epoch = decodeEpoch(state);
      const own = leafAt(epoch.tree, epoch.privatePath.leafIndex);
      ensure(equal(own.signatureKey, keys.publicKey), "it belongs to another key");
      return new Group(epoch, SecretTree.restore(leafWidth(epoch.tree.length), own.index, slots), keys);
    } catch (error) {
      throw refusal("Cannot read the stored group", error, "storage");
    }
  }

  /** The members, by rising index. */
  leaves(): readonly Leaf[] {
    return this.#leaves;
  }

  leaf(index: number): Leaf | undefined {
    return this.#byIndex[index];
  }

  /** Whether a leaf or a parent has this encryption key, which no added key package may then have. */
  usesKey(encryptionKey: Uint8Array): boolean {
    this.#encryptionKeys ??= new Set(encryptionKeys(this.#state.tree));
    return this.#encryptionKeys.has(keyName(encryptionKey));
  }

  /** 32 bytes from the MLS exporter (RFC 9420 §8.5), with an empty context. */
  exportSecret(label: string): Uint8Array {
    return expandExported(expander(label, HASH_BYTES)(this.#state.secrets.exporterSecret, EMPTY), sha256());
  }

  /** Constant within the epoch. It holds neither the signing key nor anything that leads to a message key. */
  save(): Uint8Array {
    return encodeEpoch(this.#state);
  }

  /** The message-key slots that changed since the last call; `undefined` means erase. A new epoch gives its root. */
  takeSlots(): SlotChange[] {
    return this.#secretTree.takeSlots();
  }

  /** The commit is a PublicMessage and spends no key, so it is safe to make several in one epoch. */
  commit(options: CommitOptions): Promise<{ commit: Uint8Array; welcome?: Uint8Array; next: Group }> {
    return refusing("Cannot make the commit", async () => {
      const made = await makeCommit(this.#state, this.#keys, options);
      return { ...made, next: Group.#begin(made.next, this.#keys) };
    });
  }

  /** Gives every member of the epoch the same verdict, the commit's maker and those whom it removes included. */
  inspect(commit: Uint8Array): Promise<InspectedCommit> {
    return refusing("The commit is invalid", async () => {
      const { changes, open } = await inspectCommit(this.#state, commit);
      return {
        ...changes,
        open: () => refusing("Cannot open the commit", async () => Group.#begin(await open(), this.#keys)),
      };
    });
  }

  /** The generation that the next `encrypt` uses. */
  get sendGeneration(): number {
    return this.#secretTree.sendGeneration;
  }

  /** The next generation of a leaf's receive ratchet. The own leaf has one too, apart from its send ratchet. */
  expected(leafIndex: number): number {
    return this.#secretTree.expected(leafIndex);
  }

  /** An MLSMessage with a PrivateMessage, behind `prefix`. Store `takeSlots()` before it leaves the process. */
  encrypt(plaintext: Uint8Array, prefix: Uint8Array = EMPTY): Uint8Array {
    try {
      const pieces = this.#cipher.seal(
        plaintext,
        this.ownIndex,
        this.#secretTree.spend(),
        privateKeyObject(this.#keys),
      );
      return Buffer.concat([prefix, ...pieces]);
    } catch (error) {
      throw refusal("Cannot encrypt the message", error);
    }
  }

  /**
   * Changes nothing until `accept()`. "past" is a generation below the expected one and "too_far" one more than
   * `maxSkip` above it; neither has had its signature checked, so any member could have caused them.
   */
  decrypt(message: Uint8Array, maxSkip: number): Decrypted {
    try {
      const addressed = this.#cipher.address(message);
      const { leafIndex, generation } = addressed;
      const sender = this.leaf(leafIndex);
      ensure(sender, "its sender is not a member");
      const skip = generation - this.expected(leafIndex);
      if (skip < 0) return { kind: "past" };
      if (!(skip <= maxSkip)) return { kind: "too_far" };
      let ratchet = this.#secretTree.peek(leafIndex);
      while (ratchet.generation < generation) ratchet = ratchet.next();
      const plaintext = this.#cipher.open(addressed, ratchet, publicKeyObject(sender.signatureKey));
      const next = ratchet.next();
      const accept = (): void => this.#secretTree.advance(leafIndex, next);
      return { kind: "message", sender, generation, plaintext, accept };
    } catch (error) {
      throw refusal("The message is invalid", error);
    }
  }

  /** Moves the own receive ratchet on by one, for a record that the caller recognises as its own. */
  acceptOwn(): void {
    this.#secretTree.advance(this.ownIndex, this.#secretTree.peek(this.ownIndex).next());
  }
}
