// The chain of signatures behind a roster. It holds keys and seat ids but no names, so outsiders may see it. No I/O.
import { equal, hex, utf8 } from "../core/bytes.js";
import { parse } from "../core/codec.js";
import { sha256 } from "../core/crypto.js";
import { Head, Link, type Moderator, Notice, type Signed, type SignedCharter } from "../core/generated/roster.js";
import { invalid, readSigned, signedHash } from "./signed.js";

/** A seat is one stay of one key in a channel: the same key gets another if it joins again. */
export function seatId(key: Uint8Array, since: number): string {
  return hex(sha256(key, utf8(String(since))).subarray(0, 16));
}

function channelIdOf(firstLink: Signed): string {
  return hex(signedHash(firstLink).subarray(0, 16));
}

export interface Departure {
  readonly kind: "left" | "removed" | "deleted";
  /** Empty when the channel is deleted. */
  readonly seat: string;
}

interface ChainLink extends Link {
  readonly hash: Uint8Array;
  readonly signer: Uint8Array;
}

function moderatorOf(moderators: readonly Moderator[], key: Uint8Array): Moderator | undefined {
  return moderators.find((moderator) => equal(moderator.key, key));
}

/** Only the first `trusted` links are taken unchecked. */
function readLinks(signedLinks: readonly Signed[], trusted: readonly ChainLink[]): ChainLink[] {
  const links = [...trusted];
  for (const signed of signedLinks.slice(links.length)) {
    const link = readSigned(signed, "link", Link);
    const before = links.at(-1);
    if (!link || !moderatorOf((before ?? link).moderators, signed.signer)) throw invalid("no moderator signed a link");
    if (before && !(equal(link.previous, before.hash) && link.height > before.height)) {
      throw invalid("the links do not form a chain");
    }
    links.push({ ...link, hash: signedHash(signed), signer: signed.signer });
  }
  return links;
}

/** Immutable. Every instance has had its signatures checked, from the first link to the last notice. */
export class Charter {
  private constructor(
    readonly signed: SignedCharter & { head: Signed },
    readonly head: Head,
    private readonly links: readonly ChainLink[],
    /** The seats and moderators that remain after the notices. */
    readonly seats: ReadonlySet<string>,
    readonly moderators: readonly Moderator[],
    readonly departures: readonly Departure[],
  ) {}

  /** Throws if anything is unsigned or out of place. `known` spares checking the links that it shares. */
  static read(signed: SignedCharter | undefined, known?: Charter): Charter {
    const head = readSigned(signed?.head, "head", Head);
    if (!signed?.head || !head) throw invalid("the roster is not signed");
    const shared = known?.links.filter((_, index) => signed.links[index] === known.signed.links[index]);
    const links = readLinks(signed.links, shared ?? []);
    const last = links.at(-1);
    if (!last || !equal(head.link, last.hash) || head.height < last.height) throw invalid("the roster has no chain");
    // A moderator that steps down signs the head that says so, and none after it.
    const steppingDown = head.height === last.height && equal(signed.head.signer, last.signer);
    if (!steppingDown && !moderatorOf(last.moderators, signed.head.signer)) {
      throw invalid("no moderator signed the roster");
    }
    const bare = { links: signed.links, head: signed.head, notices: [] };
    let charter = new Charter(bare, head, links, new Set(head.seats), last.moderators, []);
    for (const notice of signed.notices) {
      const next = charter.withNotice(notice);
      if (!next) throw invalid("the roster holds a void notice");
      charter = next;
    }
    return charter;
  }

  get channel(): string {
    return channelIdOf(this.signed.links[0] as Signed);
  }

  get lastLink(): ChainLink {
    return this.links.at(-1) as ChainLink;
  }

  moderator(key: Uint8Array): Moderator | undefined {
    return moderatorOf(this.moderators, key);
  }

  hasLink(hash: Uint8Array): boolean {
    return this.links.some((link) => equal(link.hash, hash));
  }

  /** The charter after a notice, or `undefined` if the notice is void. */
  withNotice(signed: Signed): Charter | undefined {
    const notice = parse(Notice, signed.body);
    if (!notice || notice.channel !== this.channel || this.departures.at(-1)?.kind === "deleted") return undefined;
    const { seat } = notice;
    const leaving = seat === seatId(signed.signer, notice.since);
    if (!leaving && this.moderator(signed.signer)?.term !== notice.since) return undefined;
    if (seat !== "" && !this.seats.has(seat)) return undefined;
    const moderators = this.moderators.filter((moderator) => moderator.seat !== seat);
    if (moderators.length === 0 && this.seats.size > 1) return undefined;
    if (!readSigned(signed, "notice", Notice)) return undefined;

    const seats = new Set(this.seats);
    seats.delete(seat);
    const kind = seat === "" ? "deleted" : leaving ? "left" : "removed";
    const next = { ...this.signed, notices: [...this.signed.notices, signed] };
    return new Charter(next, this.head, this.links, seats, moderators, [...this.departures, { kind, seat }]);
  }

  /**
   * Whether a member who holds `known`, and has seen the notices `seen`, may take this charter for a later state of the
   * same channel. It must be no shorter, and nobody may have signed its new parts after losing the right to.
   */
  follows(known: Charter, seen: readonly Signed[]): boolean {
    if (this.channel !== known.channel) return false;
    const longer = this.links.length - known.links.length || this.head.height - known.head.height;
    if (longer < 0) return false;

    const notices = seen.flatMap((signed) => parse(Notice, signed.body) ?? []);
    const noticeAgainst = (signer: Uint8Array, link: ChainLink | undefined): Notice | undefined => {
      const seat = moderatorOf(link?.moderators ?? [], signer)?.seat;
      return notices.find((notice) => notice.seat === seat);
    };
    // The head still lists a moderator who is out, so its notices would pass. Only those seen in the log count.
    const inLog = new Set(seen.map((signed) => hex(signedHash(signed))));
    const late = (signed: Signed, index: number): boolean =>
      this.departures[index]?.kind !== "left" &&
      !inLog.has(hex(signedHash(signed))) &&
      noticeAgainst(signed.signer, this.lastLink) !== undefined;
    if (this.signed.notices.some(late)) return false;
    if (equal(signedHash(this.signed.head), signedHash(known.signed.head))) return true;

    const trusted = (signer: Uint8Array): boolean =>
      moderatorOf(known.lastLink.moderators, signer) !== undefined && !noticeAgainst(signer, known.lastLink);

    // From the head backwards: a signature by a moderator that this member still trusts vouches for all before it.
    const { head } = this.signed;
    if (trusted(head.signer)) return true;
    const notice = noticeAgainst(head.signer, this.lastLink);
    if (notice && !equal(notice.head, signedHash(head))) return false;
    let signer = head.signer;
    for (let index = this.links.length - 1; !known.hasLink((this.links[index] as ChainLink).hash); index--) {
      signer = (this.links[index] as ChainLink).signer;
      if (trusted(signer)) return true;
      // Someone who is out counts only as far as the notice against it had seen the chain.
      const against = noticeAgainst(signer, this.links[index - 1]);
      if (against && !this.links.slice(index).some(({ hash }) => equal(hash, against.link))) return false;
    }
    // After a rewound relay two honest chains can part. The other counts only if it was begun by a moderator of this one.
    return moderatorOf(known.lastLink.moderators, signer) !== undefined;
  }
}
