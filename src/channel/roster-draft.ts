// The changes that a moderator may make to a roster. Its committer and every reader run the same code. No I/O.
import { randomBytes } from "node:crypto";
import { EMPTY } from "../core/bytes.js";
import { encode } from "../core/codec.js";
import { sha256 } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import {
  type Admission,
  type Change,
  Detail,
  type Grant,
  Head,
  Link,
  type Moderator,
  type Signed,
} from "../core/generated/roster.js";
import { type KeyPair, sign } from "../core/keys.js";
import { MAX_MEMBERS } from "../core/limits.js";
import { isRosterName } from "../core/names.js";
import { Charter } from "./charter.js";
import { endSeat, Roster, revokeWhere, type Seat, tokenId, toSeat } from "./roster.js";
import { forbidden, invalid, signAs, signedHash } from "./signed.js";

export const MAX_TOKENS = 10_000;
export const MAX_TOKEN_USES = 100_000;
const MAX_HEAD_EXTENSION_BYTES = 16 * 1024;
const MAX_GRANT_EXTENSION_BYTES = 256;
/** Free text could be malformed UTF-8, which decoders mend in different ways. */
const ID = /^[0-9a-f]{0,32}$/;

/** Makes a signature, or supplies the one that a commit carries. */
export type Signer = (label: "link" | "head", body: Uint8Array) => Uint8Array;

export function signerOf(keys: KeyPair): Signer {
  return (label, body) => sign(keys, label, body);
}

export function foundRoster(name: string, founder: string, keys: KeyPair): Roster {
  const seat = toSeat({ key: keys.publicKey, name: founder, since: 0, token: "" });
  const moderators = [{ key: seat.key, seat: seat.seat, term: 0 }];
  const link = signAs(keys, "link", Link, { previous: randomBytes(32), height: 0, moderators });
  const detail = encode(Detail, { name, seats: [seat], grants: [] });
  const head = signAs(keys, "head", Head, {
    height: 0,
    link: signedHash(link),
    seats: [seat.seat],
    detail: sha256(detail),
    extension: EMPTY,
  });
  return Roster.read({ charter: { links: [link], head, notices: [] }, detail });
}

export class RosterDraft {
  readonly changes: Change[] = [];
  readonly seats: Map<string, Seat>;
  readonly grants: Map<string, Grant>;
  #moderators: Moderator[];
  #extension: Uint8Array;
  readonly #height: number;
  readonly #signer: Moderator;

  /** Throws `not_permitted` unless the key is a moderator's. */
  constructor(
    private readonly base: Roster,
    signer: Uint8Array,
  ) {
    const moderator = base.charter.moderator(signer);
    if (!moderator) throw forbidden("Only a moderator may change members, roles or tokens. Ask a moderator.");
    this.#signer = moderator;
    this.#height = base.charter.head.height + 1;
    this.#moderators = [...base.charter.moderators];
    this.#extension = base.charter.head.extension;
    this.seats = new Map(base.seats);
    this.grants = new Map(base.grants);
  }

  isModerator(seat: string): boolean {
    return this.#moderators.some((moderator) => moderator.seat === seat);
  }

  /** Applies a change, or throws and leaves the draft as it was. */
  apply(change: Change): void {
    if (!this.isModerator(this.#signer.seat)) throw forbidden("This agent has stepped down as a moderator.");
    const { kind } = change;
    if (kind?.$case === "admit") this.#admit(kind.value);
    else if (kind?.$case === "promote") this.#promote(this.#seat(kind.value));
    else if (kind?.$case === "demote") this.#demote(this.#seat(kind.value));
    else if (kind?.$case === "grant") this.#grant(kind.value);
    else if (kind?.$case === "revoke") revokeWhere(this.grants, (_, id) => id === kind.value);
    else if (kind?.$case === "forget") this.grants.delete(kind.value);
    else if (kind?.$case === "extend") this.#extend(kind.value);
    else throw invalid("it holds a change of an unknown kind");
    this.changes.push(change);
  }

  #extend(extension: Uint8Array): void {
    if (extension.length > MAX_HEAD_EXTENSION_BYTES) throw invalid("its extension is too large");
    this.#extension = extension;
  }

  #seat(id: string): Seat {
    for (const seat of this.seats.values()) if (seat.seat === id) return seat;
    throw new ConclaveError("not_found", "That member is no longer in the channel.");
  }

  #admit({ key, name, token, request }: Admission): void {
    const grant = this.grants.get(token);
    const seat = toSeat({ key, name, since: this.#height, token });
    if (!grant || grant.revoked || grant.spent.length >= grant.maxUses) throw invalid("its token is not open");
    if (!isRosterName(name) || !ID.test(request)) throw invalid("it holds a malformed admission");
    if (this.seats.has(seat.id)) throw invalid("it admits a member twice");
    if (grant.replace === this.#signer.seat) throw forbidden("A moderator cannot admit its own replacement.");
    const replaces = grant.replace !== "" && [...this.seats.values()].some((each) => each.seat === grant.replace);
    if (this.seats.size >= MAX_MEMBERS && !replaces) {
      throw new ConclaveError("overloaded", `The channel is full: it has ${MAX_MEMBERS} members.`);
    }
    this.grants.set(token, { ...grant, spent: [...grant.spent, request] });
    if (replaces) {
      endSeat(this.seats, this.grants, { kind: "removed", seat: grant.replace });
      this.#moderators = this.#moderators.filter((moderator) => moderator.seat !== grant.replace);
    }
    this.seats.set(seat.id, seat);
    if (grant.moderator) this.#promote(seat);
  }

  #promote({ key, seat }: Seat): void {
    if (!this.isModerator(seat)) this.#moderators.push({ key, seat, term: this.#height });
  }

  #demote({ seat }: Seat): void {
    const others = this.#moderators.filter((moderator) => moderator.seat !== seat);
    if (others.length === 0) throw forbidden("The last moderator cannot step down. Appoint another first.");
    this.#moderators = others;
    revokeWhere(this.grants, (grant) => grant.issuer === seat);
  }

  #grant(grant: Grant): void {
    const id = tokenId(grant.key);
    const sound =
      grant.key.length === 65 &&
      grant.issuer === this.#signer.seat &&
      grant.maxUses <= MAX_TOKEN_USES &&
      grant.spent.length === 0 &&
      ID.test(grant.replace) &&
      grant.extension.length <= MAX_GRANT_EXTENSION_BYTES &&
      (grant.name === "" || isRosterName(grant.name));
    if (!sound || this.grants.has(id)) throw invalid("it holds a malformed token");
    if (this.grants.size >= MAX_TOKENS) {
      throw new ConclaveError("overloaded", `The channel has ${MAX_TOKENS} unexpired tokens. Reuse one, with maxUses.`);
    }
    this.grants.set(id, grant);
  }

  /** The next roster, with the notices since the last one worked in. Throws if a signature does not hold. */
  seal(signer: Signer): Roster {
    const { charter, name } = this.base;
    const signed = (label: "link" | "head", body: Uint8Array): Signed => ({
      body,
      signer: this.#signer.key,
      signature: signer(label, body),
    });
    const before = charter.lastLink;
    const moderators = this.#moderators;
    const same =
      moderators.length === before.moderators.length && moderators.every((m, i) => m === before.moderators[i]);
    const links = [...charter.signed.links];
    if (!same) links.push(signed("link", encode(Link, { previous: before.hash, height: this.#height, moderators })));

    const seats = [...this.seats.values()];
    const detail = encode(Detail, { name, seats, grants: [...this.grants.values()] });
    const head = encode(Head, {
      height: this.#height,
      link: signedHash(links.at(-1) as Signed),
      seats: seats.map(({ seat }) => seat),
      detail: sha256(detail),
      extension: this.#extension,
    });
    const next = Charter.read({ links, head: signed("head", head), notices: [] }, charter);
    return new Roster(next, detail, name, this.seats, this.grants);
  }
}

/** The signatures that a commit must carry for others to seal the same roster. */
export function signaturesOf(base: Roster, next: Roster): { headSignature: Uint8Array; linkSignature: Uint8Array } {
  const { head, links } = next.charter.signed;
  return {
    headSignature: next === base ? EMPTY : head.signature,
    linkSignature: links[base.charter.signed.links.length]?.signature ?? EMPTY,
  };
}
