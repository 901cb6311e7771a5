import type { Group, Leaf } from "../mls/index.js";
import { type Holder, holderOf } from "./credential.js";
import { epochTag, makeStamp } from "./records.js";

/** One epoch of the MLS group, with what the engine derives from it. */
export class Epoch {
  readonly tag: Uint8Array;
  readonly stamp: Uint8Array;
  /** Commits are MLS public messages, which name members. This key hides them from the relay. */
  readonly commitKey: Uint8Array;
  /** By member id. */
  readonly leaves: ReadonlyMap<string, Leaf>;

  constructor(
    readonly group: Group,
    channelSecret: Uint8Array,
  ) {
    this.tag = epochTag(group.authenticator);
    this.stamp = makeStamp(channelSecret, group.epoch, this.tag);
    this.commitKey = group.exportSecret("conclave commit");
    this.leaves = new Map(group.leaves().map((leaf) => [holderOf(leaf).id, leaf]));
  }

  get own(): Holder {
    return holderOf(this.group.leaf(this.group.ownIndex) as Leaf);
  }

  /** The serial of the key package that gave the member its leaf, or 0 if it has none. */
  serialOf(id: string): number {
    const leaf = this.leaves.get(id);
    return leaf ? holderOf(leaf).serial : 0;
  }
}
