// Applies the records that count in any epoch: notices, pleas, and the answers and refusals that pleas get.
import { Answer, type Claim, Plea, Refusal } from "../core/generated/channel.js";
import type { Signed } from "../core/generated/roster.js";
import { Footing } from "../core/generated/stored.js";
import type { Cursor } from "../transport/log.js";
import { Charter, type Departure } from "./charter.js";
import { readOffer } from "./credential.js";
import { seatEndedBy } from "./notices.js";
import type { Parts } from "./parts.js";
import { openControl } from "./records.js";
import type { Seat } from "./roster.js";
import { forbidden, invalid, readSigned } from "./signed.js";
import { compareStandings } from "./standing.js";
import type { ChannelState } from "./state.js";
import { answeredPackage, openWelcome, type Welcomed } from "./welcome.js";

export async function foldControl(parts: Parts, body: Uint8Array, cursor: Cursor): Promise<void> {
  const { $case, value } = openControl(parts.context.state.log, body);
  if ($case === "notice") await foldNotice(parts, value, cursor);
  else if ($case === "plea") await foldPlea(parts, value);
  else if ($case === "answer") await foldAnswer(parts, value, cursor);
  else foldRefusal(parts, value);
}

/** Compares what another member has accepted with what this one has. Whether its record counts does not depend on it. */
export function weighClaim({ context }: Parts, claim: Claim, knownMissed: boolean): void {
  const { state } = context;
  const { progress, tally } = state;
  const verdict = knownMissed ? "missed" : tally.compare(claim);
  if (verdict !== "agree") state.touch({ mustRecount: true });
  const missed = verdict === "missed" && !progress.reported;
  if (!missed && (progress.reportedPrior || !tally.missedBeforeRecount(claim))) return;
  state.touch({ reported: progress.reported || missed, reportedPrior: true });
  context.gap(state.gapReason);
}

/** Members have talked in a state of the channel that this one will never reach. It is reported once for each count. */
export function reportUnread({ context }: Parts): void {
  if (context.state.progress.reported) return;
  context.state.touch({ reported: true, mustRecount: true });
  context.gap("diverged");
}

function ownSeat({ context }: Parts): string {
  return (context.state.roster.seats.get(context.host.id) as Seat).seat;
}

async function foldNotice(parts: Parts, notice: Signed, cursor: Cursor): Promise<void> {
  const { state } = parts.context;
  const before = state.roster;
  const roster = before.withNotice(notice);
  if (!roster) {
    const seat = seatEndedBy(notice);
    if (seat && !before.charter.seats.has(seat)) return;
    throw forbidden("its signer may not end that seat");
  }
  const { kind, seat } = roster.charter.departures.at(-1) as Departure;
  if (kind === "deleted" || seat === ownSeat(parts)) return parts.end(kind);
  state.setRoster(roster);
  state.remember(notice);
  // The tally of a member whose epoch is over stays at that commit, where its Welcome's claim is compared with it.
  if (!state.stuck) state.tally.add(cursor.hash);
  await parts.announce(before);
}

async function foldPlea(parts: Parts, signed: Signed): Promise<void> {
  const { context, pleas, healer } = parts;
  const { state, host } = context;
  const plea = readSigned(signed, "plea", Plea);
  const { standing, claim } = plea ?? {};
  if (!plea || !standing || !claim) throw invalid("it is a malformed request for healing");
  const offer = await readOffer(plea.keyPackage, state.roster.charter.channel, signed.signer);
  if (!pleas.isFresh(offer)) return;
  const seat = state.roster.seats.get(offer.holder.id);
  if (seat && seat.name !== offer.holder.name) throw forbidden("it asks for a seat under another name");

  const order = compareStandings(state.standing, standing);
  // Someone unknown may have joined while this member was away, or be a former member who lies.
  if (order < 0 && seat) healer.fallBehind();
  else if (order < 0) healer.suspect();
  if (offer.holder.id === host.id) return;
  if (order === 0 && seat && !plea.stuck && !state.stuck) {
    weighClaim(parts, claim, false);
    // It may have missed the records since its claim, and will see so in the commit.
    if (claim.count < state.tally.claim.count) state.touch({ mustRecount: true });
  }
  // It comes from an epoch that this member never went through, and so never read the messages of.
  if (order > 0 && seat && state.following && !state.hasPassed(standing.epoch, standing.tag)) reportUnread(parts);
  const wanting = seat ? plea.stuck || order > 0 : order >= 0;
  pleas.note(offer, wanting ? { ...plea, standing } : undefined);
}

async function foldAnswer(parts: Parts, signed: Signed, cursor: Cursor): Promise<void> {
  const { state, host, signal } = parts.context;
  const answer = readSigned(signed, "answer", Answer);
  if (!answer?.standing) throw invalid("it is a malformed answer");
  const { standing } = answer;
  if (state.roster.seatOf(signed.signer)) parts.answers.heard(answer);
  // Notices that came after the Welcome's commit are read again, so they do not count against it.
  const better =
    compareStandings(standing, state.standing) > 0 ||
    compareStandings({ ...standing, notices: 0 }, { ...state.standing, notices: 0 }) > 0;
  const used = better ? answeredPackage(answer, state.keyring) : undefined;
  if (!used) return state.hasPassed(standing.epoch, standing.tag) ? undefined : parts.healer.suspect();

  if (parts.healer.awaitsWelcomeBefore(standing.position)) return;
  // Reading goes on from the commit, which must not take it past anything unread, such as a notice against the signer.
  if (standing.position >= cursor.position) throw invalid("it is an answer whose position is out of range");
  const welcomed = await openWelcome(host, answer, used, signal);
  const signer = welcomed.roster.seatOf(signed.signer);
  const flaw = flawOf(welcomed.roster.charter, signer, state);
  if (!flaw) return takeSeat(parts, welcomed);
  parts.notices.remind(welcomed, signed.signer);
  if (flaw === ASTRAY && state.roster.seatOf(signed.signer)) parts.healer.disown();
  throw forbidden(`it is a Welcome ${flaw}`);
}

const OUSTED = "from someone who is no longer a member";
const ASTRAY =
  "whose roster does not follow from this member's. If this goes on, the channel has split, and the members of one side " +
  "must leave and join again.";

/** Why a Welcome with this charter must be refused, if it must. */
function flawOf(charter: Charter, signer: Seat | undefined, state: ChannelState): string | undefined {
  const seen = state.notices();
  // A notice that is void under the later head came from a moderator whose own removal this member had missed. The
  // notices behind that head are left out, for the signer could pick among them.
  const bare = Charter.read({ ...charter.signed, notices: [] }, charter);
  const ousts = (notice: Signed): boolean =>
    seatEndedBy(notice) === signer?.seat && bare.withNotice(notice) !== undefined;
  if (!signer || seen.some(ousts)) return OUSTED;
  return charter.follows(state.roster.charter, seen) ? undefined : ASTRAY;
}

async function takeSeat(parts: Parts, welcomed: Welcomed): Promise<void> {
  const { context } = parts;
  const { state, host } = context;
  const { footing, reseatedAt, spoke, mustConfess } = state.progress;
  const { roster: before, inGap, gapReason } = state;
  const unbroken = footing === Footing.FOOTING_RESEATED && reseatedAt === welcomed.standing.position;
  // The tally that this member kept up to the commit shows whether it had missed anything before.
  const missed = unbroken ? !state.progress.reported && state.tally.compare(welcomed.claim) === "missed" : !inGap;
  // It is the last trace, too, of records that this member alone accepted.
  const unheard = unbroken ? state.tally.exceeds(welcomed.claim) : spoke;
  parts.leaveEpoch(true);
  state.seat(welcomed);
  state.setKeyring(state.keyring.filter(({ serial }) => serial > welcomed.used.serial));
  state.touch({ mustConfess: mustConfess || unheard });
  parts.healer.recovered();
  parts.notices.review();
  parts.notices.reportUndone(before);
  if (missed) context.gap(gapReason);
  context.jumps++;
  context.ready = false;
  await parts.announce(before, [host.id]);
}

function foldRefusal(parts: Parts, signed: Signed): void {
  const { state } = parts.context;
  const refusal = readSigned(signed, "refusal", Refusal);
  if (!refusal) throw invalid("it is a malformed refusal");
  if (state.roster.seatOf(signed.signer)) parts.pleas.refused(refusal.package);
  if (!state.keyring.some(({ id }) => id === refusal.package)) return;
  const charter = Charter.read(refusal.charter);
  if (!charter.follows(state.roster.charter, state.notices()) || charter.seats.has(ownSeat(parts))) {
    throw forbidden("it is a refusal without proof");
  }
  parts.end("removed");
}
