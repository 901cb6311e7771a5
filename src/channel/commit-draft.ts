// Gathers the changes that wait into one commit. No I/O.
import { randomBytes } from "node:crypto";
import { EMPTY, hex } from "../core/bytes.js";
import { encode } from "../core/codec.js";
import { box } from "../core/crypto.js";
import { CommitNote, Credential, WelcomeContext } from "../core/generated/channel.js";
import { Change } from "../core/generated/roster.js";
import type { Proof } from "../identity/types.js";
import type { Group } from "../mls/index.js";
import { isStale } from "./commit-rules.js";
import type { Offer } from "./credential.js";
import type { Host } from "./host.js";
import { expiryOf } from "./keyring.js";
import { frame, Kind } from "./records.js";
import type { Roster } from "./roster.js";
import { RosterDraft, signaturesOf, signerOf } from "./roster-draft.js";
import { invalid } from "./signed.js";
import type { ChannelState } from "./state.js";

/** An expired token is kept for a while, so that a joiner whose clock is behind is told why it cannot join. */
const FORGET_AFTER_MS = 3600_000;
const MAX_FORGOTTEN = 500;
/** What each member can add to an update path, and the room kept for the last change and the commit's own fields. */
const PATH_BYTES_PER_LEAF = 120;
const RESERVED_BYTES = 40 * 1024;

export interface BuiltCommit {
  readonly record: Uint8Array;
  readonly welcome: { secret: Uint8Array; bytes: Uint8Array } | undefined;
  readonly next: Group;
  readonly proofExpiresAtMs: number;
}

export class CommitDraft {
  #editor: RosterDraft | undefined;
  /** By member id. */
  readonly #adds = new Map<string, { offer: Offer; reply: Uint8Array | undefined }>();
  readonly #addedKeys = new Set<string>();
  #renewal: { proof: Proof | undefined } | undefined;
  #bytes = 0;

  constructor(
    private readonly host: Host,
    private readonly state: ChannelState,
  ) {}

  /** The seats and tokens as the draft would leave them. */
  get roster(): Pick<Roster, "seats" | "grants"> {
    return this.#editor ?? this.state.roster;
  }

  /** Throws `not_permitted` unless this member is a moderator. */
  get editor(): RosterDraft {
    this.#editor ??= new RosterDraft(this.state.roster, this.host.keys.publicKey);
    return this.#editor;
  }

  get empty(): boolean {
    return this.#bytes === 0 && !this.#renewal;
  }

  get full(): boolean {
    const path = PATH_BYTES_PER_LEAF * this.state.epoch.leaves.size;
    return this.#bytes > 0 && this.#bytes + path + RESERVED_BYTES > this.host.log.maxRecordBytes;
  }

  change(kind: NonNullable<Change["kind"]>): void {
    this.editor.apply({ kind });
    this.#bytes += encode(Change, { kind }).length + 4;
  }

  /** Gives a member a leaf, in place of any that it has. `admit` runs once it is certain that this will work. */
  place(offer: Offer, reply?: Uint8Array, admit?: () => void): void {
    const { id, serial } = offer.holder;
    const placed = this.#adds.get(id);
    if (placed && placed.offer.holder.serial >= serial) return;
    const key = hex(offer.encryptionKey);
    if (this.#addedKeys.has(key) || this.state.epoch.group.usesKey(offer.encryptionKey)) {
      throw invalid("The key package reuses a key.");
    }
    admit?.();
    this.#addedKeys.add(key);
    this.#adds.set(id, { offer, reply: reply ?? placed?.reply });
    this.#bytes += offer.keyPackage.length + 100;
  }

  /** Replaces this member's keys, and its proof if it has one. */
  renew(proof: Proof | undefined): void {
    this.#renewal = { proof };
  }

  /** A moderator's commit works in the notices since the last head. */
  #seal(): Roster {
    const { roster } = this.state;
    if (!roster.charter.moderator(this.host.keys.publicKey)) return roster;
    const { editor } = this;
    if (editor.changes.length === 0 && roster.charter.departures.length === 0) return roster;
    return editor.seal(signerOf(this.host.keys));
  }

  /** Drops tokens that have long expired. */
  tidy(): void {
    if (!this.state.roster.charter.moderator(this.host.keys.publicKey)) return;
    const old = [...this.roster.grants].filter(([, { expiresAtMs }]) => expiresAtMs + FORGET_AFTER_MS < Date.now());
    for (const [id] of old.slice(0, MAX_FORGOTTEN)) this.editor.apply({ kind: { $case: "forget", value: id } });
  }

  async build(restart: boolean): Promise<BuiltCommit> {
    const { roster: base, epoch, progress, tally, info } = this.state;
    const next = this.#seal();
    const adds = [...this.#adds.values()].filter(({ offer }) => next.seats.has(offer.holder.id));
    const leaving = [...epoch.leaves].filter(([id]) => isStale(id, base, next) || this.#adds.has(id));
    const secret = adds.length > 0 ? randomBytes(32) : EMPTY;
    const note = encode(CommitNote, {
      base: base.digest,
      claim: tally.claim,
      changes: this.#editor?.changes ?? [],
      ...signaturesOf(base, next),
      welcome: secret,
      replies: adds.flatMap(({ offer, reply }) => (reply ? [{ secret: reply, package: offer.id }] : [])),
      recount: restart || progress.mustRecount,
      restart,
      unheard: progress.mustConfess,
    });
    const proof = this.#renewal?.proof;
    const made = await epoch.group.commit({
      add: adds.map(({ offer }) => offer.keyPackage),
      remove: leaving.map(([, leaf]) => leaf.index),
      note,
      updatePath: restart || progress.mustRekey || this.#renewal !== undefined,
      credential: proof && encode(Credential, { ...epoch.own, proof: proof.bytes }),
      welcomeContext: adds.length > 0 ? encode(WelcomeContext, { secret: info.secret, roster: next.signed }) : EMPTY,
    });
    return {
      record: frame(Kind.commit, epoch.stamp, box(epoch.commitKey, made.commit)),
      welcome: made.welcome && { secret, bytes: made.welcome },
      next: made.next,
      proofExpiresAtMs: proof ? expiryOf(proof) : progress.proofExpiresAtMs,
    };
  }
}
