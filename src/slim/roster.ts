// Who is in a session. MLS knows keys and the wire knows addresses, and SLIM does not tie the two together: this does.
import type { Member } from "../core/conversation.js";
import { MAX_MEMBERS } from "../core/limits.js";
import { isName } from "../core/names.js";
import { printable } from "../core/text.js";
import { type Address, readAddress } from "./address.js";
import { type Participant, ParticipantState } from "./generated/dataplane.js";
import { vouchesFor } from "./tokens.js";

/** A member as MLS knows it. */
export interface Seat {
  /** The fingerprint of its key. */
  readonly id: string;
  /** From its verified token. */
  readonly subject: string;
  /** New each time that it is added. */
  readonly tag: string;
}

/** Another member as the wire knows it. */
export interface Peer {
  readonly address: Address;
  readonly sends: boolean;
  readonly receives: boolean;
  /** The id of its seat, once that is known. It never changes. */
  id: string | undefined;
  online: boolean;
  /** Heartbeat intervals since its last sign of life. */
  silence: number;
}

export function participantOf({ address, sends, receives, online }: Omit<Peer, "id" | "silence">): Participant {
  const status = online ? ParticipantState.ONLINE : ParticipantState.OFFLINE;
  return { name: address.wire, settings: { sendsData: sends, receivesData: receives }, status };
}

export function memberOf(name: string, { id, subject }: Omit<Seat, "tag">, moderator: boolean): Member {
  const verified = vouchesFor(subject, name) === "this";
  return { name, id, role: moderator ? "moderator" : "member", verified, groups: [] };
}

export class Roster {
  readonly #self: { address: Address; id: string };
  readonly #moderatorId: string;
  readonly #peers = new Map<string, Peer>();
  readonly #bound = new Map<string, Peer>();
  #seats = new Map<string, Seat>();

  constructor(self: { address: Address; id: string }, moderatorId: string) {
    this.#self = self;
    this.#moderatorId = moderatorId;
  }

  peers(): Peer[] {
    return [...this.#peers.values()];
  }

  at(address: Address): Peer | undefined {
    return this.#peers.get(address.key);
  }

  seat(id: string | undefined): Seat | undefined {
    return id === undefined ? undefined : this.#seats.get(id);
  }

  /** Lists seats and not peers, so that nobody who can read is left out. */
  members(): Member[] {
    return [...this.#seats.values()].map((seat) => this.member(seat));
  }

  member(seat: Seat): Member {
    const address = seat.id === this.#self.id ? this.#self.address : this.#bound.get(seat.id)?.address;
    if (address) return memberOf(address.name, seat, seat.id === this.#moderatorId);
    return { name: printable(seat.subject), id: seat.id, role: "member", verified: false, groups: [] };
  }

  /**
   * The peer at an address, provided that the holder of this key is the one who may speak from it. A token whose
   * subject is a name settles that. With a free-form subject, the first free address that the key signs for is its own.
   */
  identify(address: Address, id: string): Peer | undefined {
    const peer = this.at(address);
    if (!peer || peer.id !== undefined) return peer?.id === id ? peer : undefined;
    const seat = this.#seats.get(id);
    if (!seat || !this.#isFree(seat) || vouchesFor(seat.subject, address.name) === "other") return undefined;
    peer.id = id;
    this.#bound.set(id, peer);
    return peer;
  }

  /**
   * Takes the seats of a new epoch and the moderator's list of addresses. A node can alter that list, so it decides
   * nothing about a peer whose seat is known. `known` is an address whose key has been proven.
   */
  update(
    seats: Seat[],
    listed: Participant[],
    known?: { address: Address; id: string },
  ): { added: Peer[]; removed: Peer[] } {
    this.#seats = new Map(seats.map((seat) => [seat.id, seat]));
    const entries = new Map<string, Peer>();
    for (const { name, settings, status } of listed.slice(0, MAX_MEMBERS)) {
      const address = readAddress(name);
      if (!address || address.key === this.#self.address.key) continue;
      const { sendsData: sends = true, receivesData: receives = true } = settings ?? {};
      const online = status === ParticipantState.ONLINE;
      entries.set(address.key, { address, sends, receives, online, id: undefined, silence: 0 });
    }
    const removed = this.peers().filter(({ id, address }) => (id ? !this.#seats.has(id) : !entries.has(address.key)));
    for (const { id, address } of removed) {
      this.#peers.delete(address.key);
      entries.delete(address.key);
      if (id) this.#bound.delete(id);
    }
    const added = [...entries.values()].filter(({ address }) => !this.at(address));
    for (const peer of added) this.#peers.set(peer.address.key, peer);
    if (known) this.identify(known.address, known.id);
    this.#pair();
    return { added, removed };
  }

  #isFree({ id }: Seat): boolean {
    return id !== this.#self.id && !this.#bound.has(id);
  }

  #pair(): void {
    const freeSeats = (): Seat[] => [...this.#seats.values()].filter((seat) => this.#isFree(seat));
    const freePeers = (): Peer[] => this.peers().filter(({ id }) => id === undefined);
    const byName = new Map(freePeers().map((peer) => [peer.address.name, peer]));
    for (const { id, subject } of freeSeats().filter(({ subject }) => isName(subject))) {
      const peer = byName.get(subject) ?? byName.get(subject.slice(0, subject.lastIndexOf("_")));
      if (peer) this.identify(peer.address, id);
    }
    const [[seat, ...otherSeats], [peer, ...otherPeers]] = [freeSeats(), freePeers()];
    if (seat && peer && otherSeats.length + otherPeers.length === 0) this.identify(peer.address, seat.id);
  }
}
