// A channel's members, roles and tokens. No I/O.
import { equal, hex } from "../core/bytes.js";
import { parse } from "../core/codec.js";
import type { Role } from "../core/conversation.js";
import { sha256 } from "../core/crypto.js";
import { Detail, type Grant, type SeatEntry, type Signed, type SignedRoster } from "../core/generated/roster.js";
import { keyId } from "../core/keys.js";
import { MAX_MEMBERS } from "../core/limits.js";
import { isRosterName } from "../core/names.js";
import { Charter, type Departure, seatId } from "./charter.js";
import { invalid, signedHash } from "./signed.js";

export interface Seat extends SeatEntry {
  /** The member's id. */
  readonly id: string;
  readonly seat: string;
}

export function toSeat(entry: SeatEntry): Seat {
  return { ...entry, id: keyId(entry.key), seat: seatId(entry.key, entry.since) };
}

export function tokenId(publicKey: Uint8Array): string {
  return hex(sha256(publicKey).subarray(0, 16));
}

export type TokenState = "open" | "used" | "revoked" | "expired";

export function grantState(grant: Grant | undefined, nowMs: number): TokenState {
  if (grant?.revoked) return "revoked";
  if (grant && grant.spent.length >= grant.maxUses) return "used";
  return grant && grant.expiresAtMs > nowMs ? "open" : "expired";
}

export function revokeWhere(grants: Map<string, Grant>, test: (grant: Grant, id: string) => boolean): void {
  for (const [id, grant] of grants) if (!grant.revoked && test(grant, id)) grants.set(id, { ...grant, revoked: true });
}

/**
 * A seat's end takes with it the tokens that it made. Unless it left freely, so go its ways back in: the token that it
 * came in with, and the open ones for its name.
 */
export function endSeat(seats: Map<string, Seat>, grants: Map<string, Grant>, { kind, seat }: Departure): void {
  const ended = [...seats.values()].find((each) => each.seat === seat);
  if (!ended) return;
  seats.delete(ended.id);
  const leadsBack = (grant: Grant, id: string): boolean =>
    id === ended.token || (grant.name === ended.name && grant.spent.length < grant.maxUses);
  revokeWhere(grants, (grant, id) => grant.issuer === seat || (kind === "removed" && leadsBack(grant, id)));
}

/** Immutable. */
export class Roster {
  /** Equal digests mean equal rosters. */
  readonly digest: Uint8Array;

  constructor(
    readonly charter: Charter,
    private readonly detail: Uint8Array,
    readonly name: string,
    /** By member id, in the order of joining. */
    readonly seats: ReadonlyMap<string, Seat>,
    /** By token id. */
    readonly grants: ReadonlyMap<string, Grant>,
  ) {
    this.digest = sha256(...[charter.signed.head, ...charter.signed.notices].map(signedHash));
  }

  /** Throws unless the roster is signed and agrees with its charter. */
  static read(signed: SignedRoster | undefined): Roster {
    const charter = Charter.read(signed?.charter);
    const detail = parse(Detail, signed?.detail);
    if (!signed || !detail || !equal(sha256(signed.detail), charter.head.detail) || detail.seats.length > MAX_MEMBERS) {
      throw invalid("the roster is not the one that was signed");
    }
    const listed = detail.seats.map(toSeat);
    const seats = new Map(listed.map((seat) => [seat.id, seat]));
    const sound =
      isRosterName(detail.name) &&
      seats.size === charter.head.seats.length &&
      listed.every((seat, index) => isRosterName(seat.name) && seat.seat === charter.head.seats[index]) &&
      charter.lastLink.moderators.every(({ key, seat }) => seats.get(keyId(key))?.seat === seat);
    if (!sound) throw invalid("the roster's seats do not match its charter");
    const grants = new Map(detail.grants.map((grant) => [tokenId(grant.key), grant]));
    for (const departure of charter.departures) endSeat(seats, grants, departure);
    return new Roster(charter, signed.detail, detail.name, seats, grants);
  }

  get signed(): SignedRoster {
    return { charter: this.charter.signed, detail: this.detail };
  }

  seatOf(key: Uint8Array): Seat | undefined {
    return this.seats.get(keyId(key));
  }

  roleOf(seat: Seat): Role {
    return this.charter.moderators.some((moderator) => moderator.seat === seat.seat) ? "moderator" : "member";
  }

  /** The roster after a notice, or `undefined` if the notice is void. */
  withNotice(notice: Signed): Roster | undefined {
    const charter = this.charter.withNotice(notice);
    if (!charter) return undefined;
    const seats = new Map(this.seats);
    const grants = new Map(this.grants);
    endSeat(seats, grants, charter.departures.at(-1) as Departure);
    return new Roster(charter, this.detail, this.name, seats, grants);
  }
}
