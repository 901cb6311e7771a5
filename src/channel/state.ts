// One member's state in one channel, and its place in the store.
import { EMPTY, equal, hex } from "../core/bytes.js";
import { encode, parseStored } from "../core/codec.js";
import { sha256 } from "../core/crypto.js";
import type { Claim, Standing } from "../core/generated/channel.js";
import { Signed, SignedRoster } from "../core/generated/roster.js";
import { Footing, Keyring, type OwnPackage, Progress, StoredChannel, StoredTags } from "../core/generated/stored.js";
import type { KeyPair } from "../core/keys.js";
import { Group } from "../mls/index.js";
import type { Cursor } from "../transport/log.js";
import { Epoch } from "./epoch.js";
import { type Address, addressOf } from "./records.js";
import { Roster } from "./roster.js";
import { ordinal, type Rows } from "./rows.js";
import { NO_CLAIM, Tally } from "./tally.js";

const MAX_TAGS = 16;
const MAX_NOTICES = 1000;

/** A place in a group: from founding it, or from a Welcome. */
export interface Seating {
  readonly group: Group;
  readonly roster: Roster;
  /** The commit that began the epoch. A founder has none. */
  readonly cursor: Cursor | undefined;
  readonly claim: Claim;
  readonly proofExpiresAtMs: number;
}

export class ChannelState {
  readonly log: Address;
  readonly door: Address;
  epoch!: Epoch;
  roster!: Roster;
  tally!: Tally;
  /** Whoever changes this calls `touch`. */
  progress: Progress = Progress.decode(EMPTY);
  keyring: readonly OwnPackage[] = [];
  #tags: StoredTags = { epochs: [], tags: [] };
  /** Held in memory too, for a notice must count in the step that reads it, before it is stored. */
  #notices: Signed[] = [];
  #nextNotice = 0;
  #touched = false;
  #unseated: { roster: Roster; epoch: Epoch; any: boolean } | undefined;

  private constructor(
    readonly rows: Rows,
    readonly info: StoredChannel,
  ) {
    this.log = addressOf(info.secret, "log");
    this.door = addressOf(info.secret, "door");
  }

  /** Stages a new channel's state. */
  static create(rows: Rows, info: StoredChannel, seating: Seating): ChannelState {
    const state = new ChannelState(rows, info);
    rows.set("info", encode(StoredChannel, info));
    state.seat(seating);
    return state;
  }

  static load(rows: Rows, keys: KeyPair): ChannelState {
    const state = new ChannelState(rows, parseStored(StoredChannel, rows.get("info")));
    const slots = rows.scan("key/slot/").map(([slot, value]): [number, Uint8Array] => [Number(slot), value]);
    state.epoch = new Epoch(Group.restore(rows.get("key/group") ?? EMPTY, slots, keys), state.info.secret);
    state.roster = Roster.read(parseStored(SignedRoster, rows.get("roster")));
    state.progress = parseStored(Progress, rows.get("progress"));
    // A run that begins in the middle of a gap is told of it, for the gap lasts until the healing.
    if (state.inGap) state.progress.gap ||= state.gapReason;
    state.tally = new Tally(state.progress.claim ?? NO_CLAIM);
    state.keyring = parseStored(Keyring, rows.get("key/ring") ?? EMPTY).packages;
    state.#tags = parseStored(StoredTags, rows.get("tags"));
    const notices = rows.scan("notice/");
    state.#notices = notices.map(([, value]) => parseStored(Signed, value));
    state.#nextNotice = Number.parseInt(notices.at(-1)?.[0] ?? "-1", 16) + 1;
    return state;
  }

  get following(): boolean {
    return this.progress.footing === Footing.FOOTING_FOLLOWING;
  }

  /** Whether the epoch that this member holds is over. */
  get stuck(): boolean {
    return !this.following && this.progress.footing !== Footing.FOOTING_BEHIND;
  }

  /** Whether this member has reported a gap that lasts until it is healed. */
  get inGap(): boolean {
    return !this.following && this.progress.footing !== Footing.FOOTING_RESEATED;
  }

  /** The likely cause, if this member turns out to have missed something. */
  get gapReason(): "expired" | "diverged" {
    return this.progress.adrift ? "expired" : "diverged";
  }

  get standing(): Standing {
    const { signed, head } = this.roster.charter;
    return {
      links: signed.links.length,
      height: head.height,
      notices: signed.notices.length,
      epoch: this.epoch.group.epoch,
      position: this.progress.epochPosition,
      tag: this.epoch.tag,
    };
  }

  get fingerprint(): string {
    return hex(sha256(this.epoch.tag, sha256(this.epoch.group.authenticator), this.roster.digest));
  }

  /** Whether someone whose seat has ended still holds the epoch's keys. */
  get hasUnseatedLeaves(): boolean {
    const { roster, epoch } = this;
    if (this.#unseated?.roster !== roster || this.#unseated.epoch !== epoch) {
      this.#unseated = { roster, epoch, any: [...epoch.leaves.keys()].some((id) => !roster.seats.has(id)) };
    }
    return this.#unseated.any;
  }

  /** Whether an epoch is one that this member went through, or too old for it to tell. */
  hasPassed(epoch: number, tag: Uint8Array): boolean {
    return epoch < (this.#tags.epochs[0] ?? 0) || this.#tags.tags.some((known) => equal(known, tag));
  }

  touch(changes: Partial<Progress> = {}): void {
    Object.assign(this.progress, changes);
    this.#touched = true;
  }

  seat({ group, roster, cursor, claim, proofExpiresAtMs }: Seating): void {
    const { gap } = this.progress;
    this.progress = { ...Progress.decode(EMPTY), gap, cursor, proofExpiresAtMs, keyedAtMs: Date.now() };
    this.progress.reportedPrior = true;
    this.tally = new Tally(claim);
    this.#tags = { epochs: [], tags: [] };
    this.setRoster(roster);
    this.enter(group, cursor?.position ?? 0);
    this.rows.demandFlush();
  }

  /** Moves to an epoch, and erases the keys of the one before. `taken` are slots that the group has already given. */
  enter(group: Group, position: number, taken: Array<[slot: number, value: Uint8Array]> = []): void {
    this.epoch = new Epoch(group, this.info.secret);
    this.rows.clear("key/slot/");
    for (const [slot, value] of taken) this.rows.keep(`key/slot/${slot}`, () => value);
    this.rows.keep("key/group", () => group.save());
    this.#tags = {
      epochs: [...this.#tags.epochs, group.epoch].slice(-MAX_TAGS),
      tags: [...this.#tags.tags, this.epoch.tag].slice(-MAX_TAGS),
    };
    this.rows.keep("tags", () => encode(StoredTags, this.#tags));
    this.touch({ epochPosition: position });
  }

  setRoster(roster: Roster): void {
    if (roster === this.roster) return;
    this.roster = roster;
    this.rows.keep("roster", () => encode(SignedRoster, roster.signed));
  }

  setKeyring(packages: readonly OwnPackage[]): void {
    this.keyring = packages;
    this.rows.set("key/ring", encode(Keyring, { packages: [...packages] }));
  }

  /** Keeps a notice beyond the next roster, so that no healing can undo it. */
  remember(notice: Signed): void {
    const stored = encode(Signed, notice);
    this.#notices = [...this.#notices, parseStored(Signed, stored)].slice(-MAX_NOTICES);
    this.rows.set(`notice/${ordinal(this.#nextNotice)}`, stored);
    if (this.#nextNotice >= MAX_NOTICES) this.rows.set(`notice/${ordinal(this.#nextNotice - MAX_NOTICES)}`, undefined);
    this.#nextNotice++;
  }

  /** The notices that this member has accepted lately. */
  notices(): Signed[] {
    return [...this.#notices, ...this.roster.charter.signed.notices];
  }

  /** Stages the ratchet steps and the progress since the last call. */
  stage(): void {
    if (!this.rows.store.persistent) return;
    for (const [slot, value] of this.epoch.group.takeSlots()) this.rows.set(`key/slot/${slot}`, value);
    if (!this.#touched) return;
    this.#touched = false;
    this.progress.claim = this.tally.claim;
    this.rows.set("progress", encode(Progress, this.progress));
  }
}
