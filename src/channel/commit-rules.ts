// Whether a commit counts. The rules use the log alone, so that every member decides alike. No I/O.
import { equal } from "../core/bytes.js";
import type { CommitNote } from "../core/generated/channel.js";
import { holderOf, type Keyed, packageId } from "./credential.js";
import type { Roster } from "./roster.js";
import { RosterDraft } from "./roster-draft.js";
import { forbidden, invalid } from "./signed.js";

export interface CommitFacts {
  readonly sender: Keyed;
  readonly added: readonly Keyed[];
  readonly removed: readonly Keyed[];
  readonly updated?: Keyed | undefined;
}

function nextRoster(roster: Roster, sender: Keyed, note: CommitNote): Roster {
  if (note.changes.length === 0 && note.headSignature.length === 0) return roster;
  if (!roster.charter.moderator(sender.signatureKey)) throw forbidden("a plain member changed the roster");
  const draft = new RosterDraft(roster, sender.signatureKey);
  for (const change of note.changes) draft.apply(change);
  return draft.seal((label) => (label === "head" ? note.headSignature : note.linkSignature));
}

/** Whether a member's leaf has to go, because its seat ended before or in this commit. */
export function isStale(id: string, before: Pick<Roster, "seats">, after: Pick<Roster, "seats">): boolean {
  const seat = before.seats.get(id);
  return seat === undefined || seat.seat !== after.seats.get(id)?.seat;
}

/** A key update may renew the proof and nothing else. */
function checkUpdate(sender: Keyed, updated: Keyed): void {
  const [before, after] = [holderOf(sender), holderOf(updated)];
  const same = (["id", "name", "channel", "serial"] as const).every((field) => before[field] === after[field]);
  if (!same) throw forbidden("a member changed its own identity");
}

/** The tree follows the roster: ended seats lose their leaves, new ones gain one, and a healing swaps one. */
function checkTree(before: Roster, after: Roster, leaves: readonly Keyed[], commit: CommitFacts): void {
  const removed = new Set(commit.removed.map((leaf) => holderOf(leaf).id));
  const added = new Map(commit.added.map(holderOf).map((holder) => [holder.id, holder]));
  const channel = after.charter.channel;
  for (const holder of added.values()) {
    if (holder.channel !== channel || after.seats.get(holder.id)?.name !== holder.name) {
      throw forbidden("it adds someone who has no seat");
    }
  }
  for (const { id, serial } of leaves.map(holderOf)) {
    if (isStale(id, before, after)) {
      if (!removed.has(id)) throw forbidden("it keeps someone whose seat has ended");
    } else if (removed.has(id) && (added.get(id)?.serial ?? 0) <= serial) {
      throw forbidden("it removes a member who keeps its seat, or heals one with an old request");
    }
  }
  for (const id of after.seats.keys()) {
    if (!before.seats.has(id) && !added.has(id)) throw invalid("it admits someone without adding it");
  }
}

/**
 * The roster after the commit, or `undefined` if the commit lost to a notice. Throws if it breaks a rule. MLS's own
 * checks come before this.
 */
export function judgeCommit(
  roster: Roster,
  leaves: readonly Keyed[],
  commit: CommitFacts,
  note: CommitNote,
): Roster | undefined {
  if (!roster.seats.has(holderOf(commit.sender).id) || !equal(note.base, roster.digest)) return undefined;
  if (commit.added.length > 0 && note.welcome.length !== 32) throw invalid("it adds members without a Welcome");
  if (note.replies.length > commit.added.length) throw invalid("it has more replies than joiners");
  const packages = new Set(commit.added.map(packageId));
  if (!note.replies.every((reply) => reply.secret.length === 32 && packages.has(reply.package))) {
    throw invalid("it has a reply for someone whom it does not add");
  }
  if (commit.updated) checkUpdate(commit.sender, commit.updated);
  const next = nextRoster(roster, commit.sender, note);
  checkTree(roster, next, leaves, commit);
  return next;
}
