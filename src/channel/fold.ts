// Applies the log's records, one by one, to this member's state. Every member folds the same log to the same state.
import { equal, hex } from "../core/bytes.js";
import { parse } from "../core/codec.js";
import { unbox } from "../core/crypto.js";
import { hasCode } from "../core/errors.js";
import { type Claim, CommitNote } from "../core/generated/channel.js";
import type { Group } from "../mls/index.js";
import type { Cursor, LogRecord } from "../transport/log.js";
import { readBatch } from "./batch.js";
import { isStale, judgeCommit } from "./commit-rules.js";
import type { Context } from "./context.js";
import { hashOf } from "./courier.js";
import { holderOf, packageId } from "./credential.js";
import { foldControl, reportUnread, weighClaim } from "./fold-control.js";
import type { Parts } from "./parts.js";
import { Kind, readStamp, splitStamp, unframe } from "./records.js";
import type { Roster } from "./roster.js";
import { invalid } from "./signed.js";

/** The most records of one sender that can be passed over, each at the cost of a hash, after missing them. */
const MAX_SKIP = 10_000;

/** A commit that has passed the checks which every member makes. */
interface Winner {
  readonly staged: Awaited<ReturnType<Group["inspect"]>>;
  readonly note: CommitNote & { claim: Claim };
  readonly roster: Roster;
}

export class Fold {
  readonly #context: Context;
  /** Set from finding a record of this member's that it does not remember, until it has fresh keys. */
  #restored = false;

  constructor(private readonly parts: Parts) {
    this.#context = parts.context;
  }

  /** A bad record is reported and skipped. Only a failure of the store or a closing channel throws. */
  async record({ position, data }: LogRecord): Promise<void> {
    const { state, signal } = this.#context;
    const cursor = { position, hash: hashOf(data) };
    state.touch({ cursor });
    try {
      const { kind, body } = unframe(data);
      if (kind === Kind.control) {
        this.parts.courier.arrived(hex(cursor.hash));
        return await foldControl(this.parts, body, cursor);
      }
      if (kind !== Kind.batch && kind !== Kind.commit) throw invalid("it is of an unknown kind");
      const { stamp, rest } = splitStamp(body);
      if (!equal(stamp, state.epoch.stamp)) this.#otherEpoch(stamp, kind);
      else if (kind === Kind.commit) await this.#commit(rest, cursor);
      else if (!state.stuck) this.#batch(rest, cursor);
    } catch (error) {
      if (signal.aborted || hasCode(error, "storage")) throw error;
      this.#context.warn(`Skipped the record at position ${position}`, error);
    }
  }

  /** Mostly a record that lost a race with a commit, which its sender will encrypt again. */
  #otherEpoch(stamp: Uint8Array, kind: number): void {
    const { state } = this.#context;
    const { epoch, tag } = readStamp(state.info.secret, stamp);
    if (!state.following) return;
    if (kind === Kind.batch && this.parts.pleas.speaksIn(tag)) reportUnread(this.parts);
    if (state.hasPassed(epoch, tag)) return;
    if (state.progress.broken && epoch > state.epoch.group.epoch) this.parts.healer.fallBehind();
    else {
      this.parts.healer.suspect();
      throw invalid("it is from an epoch that this member has not reached");
    }
  }

  #batch(message: Uint8Array, { hash }: Cursor): void {
    const { state, host } = this.#context;
    const { outbox, intake, directory, pleas, healer } = this.parts;
    const { group } = state.epoch;
    const key = hex(hash);
    const flight = outbox.flight(key);
    if (flight?.packed) {
      if (flight.generation !== group.expected(group.ownIndex)) return;
      group.acceptOwn();
      state.tally.add(hash);
      if (state.following) state.touch({ spoke: true });
      // A member that is behind may be writing for nobody. Its sends go again once it is healed; readers drop repeats.
      if (state.following) outbox.accepted(key, flight.packed);
      else this.parts.courier.drop(key);
      return;
    }

    const opened = group.decrypt(message, MAX_SKIP);
    if (opened.kind === "too_far") healer.suspect();
    if (opened.kind === "past" && state.progress.broken) return;
    if (opened.kind !== "message") throw invalid("it is a repeat, or far out of its sender's order");
    const seat = state.roster.seats.get(holderOf(opened.sender).id);
    if (!seat) return;
    const batch = readBatch(opened.plaintext);
    if (seat.id === host.id && !flight) this.#noticeRestored();
    // Ahead of its turn it does not count, unless its sender saw a record accepted that this member never got.
    const expected = group.expected(opened.sender.index);
    if (opened.generation > expected && batch.confirmed <= expected) return;

    opened.accept();
    weighClaim(this.parts, batch.claim, opened.generation > expected);
    state.tally.add(hash);
    if (seat.id === host.id) {
      outbox.accepted(key, batch);
      return;
    }
    if (!state.progress.adrift) state.touch({ spoke: false });
    pleas.heardFrom(seat.id);
    intake.take(directory.member(seat), batch, opened.plaintext, key);
  }

  /** Keys that this store holds as unused may have been used, so none of them encrypts anything more. */
  #noticeRestored(): void {
    this.#context.state.touch({ mustRekey: true });
    if (!this.#restored) this.#context.gap("restored");
    this.#restored = true;
  }

  async #judge(boxed: Uint8Array): Promise<Winner | undefined> {
    const { epoch, roster: before } = this.#context.state;
    const commit = unbox(epoch.commitKey, boxed);
    if (!commit) throw invalid("it is not this epoch's");
    const staged = await epoch.group.inspect(commit);
    const note = parse(CommitNote, staged.note);
    if (!note?.claim) throw invalid("its note is malformed");
    const roster = judgeCommit(before, epoch.group.leaves(), staged, note);
    return roster && { staged, note: { ...note, claim: note.claim }, roster };
  }

  async #commit(boxed: Uint8Array, cursor: Cursor): Promise<void> {
    const { committer } = this.parts;
    const key = hex(cursor.hash);
    // The first commit has ended the epoch, opened or not. Only this member's own restart can build on it again.
    if (this.#context.state.stuck && !committer.isOwn(key)) return;
    const winner = await this.#judge(boxed).catch((error) => {
      committer.lost(key, error);
      throw error;
    });
    if (winner) await this.#adopt(winner, cursor);
    else committer.lost(key);
  }

  async #adopt(winner: Winner, cursor: Cursor): Promise<void> {
    const { state, host } = this.#context;
    const { staged, note, roster } = winner;
    const before = state.roster;
    if (isStale(host.id, before, roster)) return this.parts.end("removed");
    const committer = holderOf(staged.sender).id;
    const own = this.parts.committer.isOwn(hex(cursor.hash));
    if (committer === host.id && !own) this.#noticeRestored();
    if (note.unheard && committer !== host.id) this.#context.gap("diverged");
    this.parts.pleas.heardFrom(committer);
    this.#count(note, cursor, own);
    state.setRoster(roster);

    const returning = staged.added.filter((leaf) => !isStale(holderOf(leaf).id, before, roster));
    const healed = returning.map((leaf) => holderOf(leaf).id).filter((id) => id !== host.id);
    const entered = own ? this.#enterOwn(winner, cursor, healed) : await this.#enter(winner, cursor);
    this.parts.leaveEpoch(staged.added.length > 0);
    if (entered) this.parts.answers.owe(note, returning.map(packageId), own);
    await this.parts.announce(before, healed);
  }

  #count(note: Winner["note"], { hash }: Cursor, own: boolean): void {
    const { state } = this.#context;
    if (!own) weighClaim(this.parts, note.claim, false);
    if (!note.recount) {
      state.tally.add(hash);
      return;
    }
    state.tally.recount(hash);
    state.touch({ mustRecount: false, reported: false, reportedPrior: state.progress.reported || note.restart });
  }

  #enterOwn({ staged, note }: Winner, cursor: Cursor, healed: string[]): true {
    const { state, host } = this.#context;
    this.parts.committer.won(hex(cursor.hash), cursor.position);
    if (note.unheard) state.touch({ mustConfess: false });
    if (note.restart) this.parts.healer.recovered();
    if (!staged.updated) return true;
    state.touch({ mustRekey: false, keyedAtMs: Date.now() });
    if (this.#restored || note.restart) healed.push(host.id);
    this.#restored = false;
    return true;
  }

  /** Opens another's commit, and says whether that worked. */
  async #enter({ staged }: Winner, { position }: Cursor): Promise<boolean> {
    const { state, host } = this.#context;
    const { healer } = this.parts;
    const offered = staged.added.some((leaf) => state.keyring.some(({ id }) => id === packageId(leaf)));
    const group = offered ? undefined : await staged.open().catch(() => undefined);
    if (group) state.enter(group, position);
    else if (offered) healer.awaitWelcome(position);
    else {
      const forgotten = [staged.sender, ...staged.added].some((leaf) => holderOf(leaf).id === host.id);
      healer.getStuck(forgotten ? "restored" : "diverged", this.#restored);
      this.#restored = false;
    }
    return group !== undefined;
  }
}
