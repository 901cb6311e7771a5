// The secret tree (RFC 9420 §9), derived only as far as it is used, and stored as slots that change one at a time.
//
// Slot n belongs to node n of the tree. It holds the node's secret until that is spent on its children, or, in a
// leaf, on its application ratchet, which then takes the slot. The slot after the last node is the send ratchet.
// Commits are PublicMessages, so no handshake ratchet is ever derived.
import { directPath, left, nodeWidth, right, root, toNodeIndex } from "ts-mls/treemath.js";
import { copy, EMPTY, utf8, view } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { expand, HASH_BYTES, KEY_BYTES, NONCE_BYTES } from "./primitives.js";
import { ensure, uint32, vectorLength } from "./wire.js";

export type SlotChange = [slot: number, value: Uint8Array | undefined];

/** ExpandWithLabel (§8) for one label and length. */
export function expander(label: string, length: number): (secret: Uint8Array, context: Uint8Array) => Buffer {
  const name = utf8(`MLS 1.0 ${label}`);
  const head = copy(Buffer.concat([Uint8Array.of(length >> 8, length & 0xff), vectorLength(name.length), name]));
  return (secret, context) => expand(secret, Buffer.concat([head, vectorLength(context.length), context]), length);
}

export const expandKey = expander("key", KEY_BYTES);
export const expandNonce = expander("nonce", NONCE_BYTES);
const expandSecret = expander("secret", HASH_BYTES);
const expandChild = expander("tree", HASH_BYTES);
const expandApplication = expander("application", HASH_BYTES);
const LEFT = utf8("left");
const RIGHT = utf8("right");
const RATCHET_BYTES = 4 + HASH_BYTES;

/** One step of a sender's ratchet (§9.1). Immutable, so that looking ahead changes nothing. */
export class Ratchet {
  constructor(
    readonly generation: number,
    private readonly secret: Uint8Array,
  ) {}

  static decode(bytes: Uint8Array): Ratchet {
    return new Ratchet(view(bytes).readUInt32BE(), bytes.subarray(4));
  }

  encode(): Uint8Array {
    const bytes = new Uint8Array(RATCHET_BYTES);
    bytes.set(uint32(this.generation));
    bytes.set(this.secret, 4);
    return bytes;
  }

  keyAndNonce(): { key: Buffer; nonce: Buffer } {
    const context = uint32(this.generation);
    return { key: expandKey(this.secret, context), nonce: expandNonce(this.secret, context) };
  }

  next(): Ratchet {
    ensure(this.generation < 0xffff_ffff, "the epoch has no keys left; rotate the channel's keys");
    return new Ratchet(this.generation + 1, expandSecret(this.secret, uint32(this.generation)));
  }
}

export class SecretTree {
  private readonly slots = new Map<number, Uint8Array | Ratchet>();
  private readonly changed = new Set<number>();
  private readonly sendSlot: number;

  private constructor(
    private readonly leafCount: number,
    private readonly ownIndex: number,
  ) {
    this.sendSlot = nodeWidth(leafCount);
  }

  static fresh(leafCount: number, ownIndex: number, encryptionSecret: Uint8Array): SecretTree {
    const tree = new SecretTree(leafCount, ownIndex);
    tree.put(root(leafCount), encryptionSecret);
    return tree;
  }

  static restore(leafCount: number, ownIndex: number, slots: Iterable<[number, Uint8Array]>): SecretTree {
    const tree = new SecretTree(leafCount, ownIndex);
    for (const [slot, value] of slots) {
      ensure(Number.isInteger(slot) && slot >= 0 && slot <= tree.sendSlot, "a key slot lies outside the tree");
      const isRatchet = value.length === RATCHET_BYTES && (slot % 2 === 0 || slot === tree.sendSlot);
      ensure(isRatchet || (value.length === HASH_BYTES && slot !== tree.sendSlot), "a key slot is malformed");
      tree.slots.set(slot, isRatchet ? Ratchet.decode(copy(value)) : copy(value));
    }
    return tree;
  }

  takeSlots(): SlotChange[] {
    const changes = Array.from(this.changed, (slot): SlotChange => {
      const value = this.slots.get(slot);
      return [slot, value instanceof Ratchet ? value.encode() : value && copy(value)];
    });
    this.changed.clear();
    return changes;
  }

  get sendGeneration(): number {
    return this.ratchetAt(this.sendSlot)?.generation ?? 0;
  }

  expected(leafIndex: number): number {
    return this.ratchetAt(2 * leafIndex)?.generation ?? 0;
  }

  /** Gives the step for the next message, and moves past it. */
  spend(): Ratchet {
    this.open(this.ownIndex);
    const ratchet = this.ratchetAt(this.sendSlot) ?? missing();
    this.put(this.sendSlot, ratchet.next());
    return ratchet;
  }

  /** A leaf's receive ratchet, without changing anything. */
  peek(leafIndex: number): Ratchet {
    return this.ratchetAt(2 * leafIndex) ?? this.descend(leafIndex, () => {});
  }

  /** Moves a leaf's receive ratchet forward to `next`, never back. The send ratchet never lags the own leaf's. */
  advance(leafIndex: number, next: Ratchet): void {
    this.open(leafIndex);
    if (this.expected(leafIndex) < next.generation) this.put(2 * leafIndex, next);
    if (leafIndex === this.ownIndex && this.sendGeneration < next.generation) this.put(this.sendSlot, next);
  }

  private open(leafIndex: number): void {
    if (this.ratchetAt(2 * leafIndex)) return;
    const first = this.descend(leafIndex, (slot, secret) => this.put(slot, secret));
    this.put(2 * leafIndex, first);
    if (leafIndex === this.ownIndex && !this.ratchetAt(this.sendSlot)) this.put(this.sendSlot, first);
  }

  /** Derives a leaf's first step from the nearest secret above it, and tells `keep` which slots that would change. */
  private descend(leafIndex: number, keep: (slot: number, secret: Uint8Array | undefined) => void): Ratchet {
    const leaf = toNodeIndex(2 * leafIndex);
    let node = [leaf, ...directPath(leaf, this.leafCount)].find((slot) => this.slots.has(slot)) ?? missing();
    let secret = this.slots.get(node) as Uint8Array;
    keep(node, undefined);
    while (node !== leaf) {
      const goLeft = leaf < node;
      keep(goLeft ? right(node) : left(node), expandChild(secret, goLeft ? RIGHT : LEFT));
      secret = expandChild(secret, goLeft ? LEFT : RIGHT);
      node = goLeft ? left(node) : right(node);
    }
    return new Ratchet(0, expandApplication(secret, EMPTY));
  }

  private ratchetAt(slot: number): Ratchet | undefined {
    const value = this.slots.get(slot);
    return value instanceof Ratchet ? value : undefined;
  }

  private put(slot: number, value: Uint8Array | Ratchet | undefined): void {
    if (value) this.slots.set(slot, value);
    else this.slots.delete(slot);
    this.changed.add(slot);
  }
}

function missing(): never {
  throw new ConclaveError("storage", "The stored group lacks a message key. Restore the data folder, or join again.");
}
