// What a moderator and a participant have in common: the roster, data, signs of life and the end.
import { ignore, scoped, throwIfAborted } from "../core/async.js";
import type { CloseReason, Envelope, SendOptions } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { Emitter } from "../core/events.js";
import { quoted } from "../core/text.js";
import type { Address } from "./address.js";
import { ACK, type ControlFrame, type DataFrame, type Endpoint, NACK } from "./endpoint.js";
import { Exchange } from "./exchange.js";
import { type Participant, ParticipantState } from "./generated/dataplane.js";
import type { Protection } from "./protection.js";
import { type Peer, participantOf, Roster, type Seat } from "./roster.js";
import { HEARTBEAT_MS, type Settings } from "./settings.js";
import { Traffic } from "./traffic.js";
import type { SlimGroupEvents } from "./types.js";

/** Whole intervals without a sign of life. Counting them, a process that was stalled does not blame its peers. */
const MISSED_HEARTBEATS = 3;

const ENDINGS: Record<CloseReason, string> = {
  removed: "This agent was removed from the SLIM group.",
  left: "This agent has left the SLIM group.",
  deleted: "The SLIM group was deleted.",
  closed: "The SLIM session or its agent was closed.",
  peer_closed: "The peer closed the SLIM session.",
  peer_lost: "The peer of the SLIM session stopped answering.",
};

/** What a session needs of its agent. */
export interface SessionHost {
  readonly endpoint: Endpoint;
  /** The tag of messages that carry none. */
  readonly protocol: string;
}

export abstract class Session extends Emitter<SlimGroupEvents> {
  readonly settings: Settings;
  readonly roster: Roster;
  readonly traffic: Traffic;
  readonly moderatorId: string;
  protected readonly endpoint: Endpoint;
  protected readonly exchange: Exchange;
  /** Absent until this member has keys. */
  protected protection: Protection | undefined;
  readonly #lifetime = new AbortController();
  readonly #timers: NodeJS.Timeout[];
  #leaving: CloseReason | undefined;

  constructor({ endpoint, protocol }: SessionHost, settings: Settings, moderatorId: string) {
    super();
    this.endpoint = endpoint;
    this.settings = settings;
    this.moderatorId = moderatorId;
    this.exchange = new Exchange(endpoint, settings, this.lifetime);
    this.roster = new Roster(endpoint, moderatorId);
    this.traffic = new Traffic({
      endpoint,
      protocol,
      exchange: this.exchange,
      roster: this.roster,
      protection: () => this.protection as Protection,
      heard: (peer) => this.#heard(peer),
      silent: (peer) => this.markOffline(peer),
      behind: () => this.behind(),
      gap: (gap) => void this.emit("gap", gap),
    });
    // While the link is down, silence says nothing about the others.
    const every = (ms: number, step: () => void): NodeJS.Timeout =>
      setInterval(() => endpoint.link.connected && this.protection && step(), ms);
    this.#timers = [every(settings.retry.intervalMs, () => this.tick()), every(HEARTBEAT_MS, () => this.#beat())];
  }

  /** Fires at the end, with the error for calls that were waiting. */
  get lifetime(): AbortSignal {
    return this.#lifetime.signal;
  }

  get epoch(): bigint {
    return this.protection?.epoch() ?? 0n;
  }

  /** Tells the others that this member is going, as its role requires. */
  protected abstract farewell(signal: AbortSignal): Promise<void>;
  /** Handles a request that only one of the two roles gets. It must not wait for another frame. */
  protected abstract obey(frame: ControlFrame): Promise<void>;
  /** Another member seems to be in a later epoch. */
  protected behind(): void {}

  protected tick(): void {
    this.traffic.tick();
  }

  async send(content: string | Uint8Array | Envelope, options: SendOptions): Promise<{ id: string }> {
    this.checkOpen();
    return this.traffic.send(content, options);
  }

  /** Rejects with the reason for refusing the frame. */
  async receive(frame: DataFrame | ControlFrame): Promise<void> {
    // A node could hand over what was signed for another member, such as the request to leave.
    const forAll = frame.destination === this.settings.group?.data.name;
    if (!forAll && frame.destination !== this.endpoint.address.name) return;
    if (!("command" in frame)) return this.protection ? this.traffic.receive(frame) : this.traffic.postpone(frame);
    const { command } = frame;
    const peer = this.peerOf(frame);
    if (peer) peer.silence = 0;
    if (command.$case === "heartbeat") {
      if (peer) this.#compareEpochs(peer, command.value.epoch);
    } else if (command.$case === "updateParticipantState" && peer) {
      const { newState, epoch } = command.value;
      const offline = newState === ParticipantState.OFFLINE;
      void this.endpoint.reply(frame, offline || epoch === this.epoch ? ACK : NACK);
      if (frame.repeated) return;
      if (offline) this.markOffline(peer);
      else this.#compareEpochs(peer, epoch);
    } else {
      this.exchange.offer(frame);
      await this.obey(frame);
    }
  }

  /** The link is up again, and the others may have given up on this member meanwhile. */
  reconnected(): void {
    if (!this.protection) return;
    this.#sendHeartbeat();
    this.traffic.outbox.pump();
  }

  /** Ends this member's part once what it sent has settled. It ends even if nobody could be told in time. */
  async depart(reason: CloseReason, limits: { signal?: AbortSignal | undefined; timeoutMs?: number }): Promise<void> {
    const first = this.#leaving === undefined;
    this.#leaving ??= reason;
    try {
      await scoped({ signals: [limits.signal, this.lifetime], timeoutMs: limits.timeoutMs }, async (signal) => {
        // A second caller waits for the first, but no longer than its own limits.
        if (!first) return new Promise<void>(ignore);
        await this.traffic.outbox.drained(signal);
        if (this.roster.peers().length > 0) await this.farewell(signal);
      });
    } catch {
      throwIfAborted(limits.signal);
    } finally {
      this.end(reason);
    }
  }

  end(given: CloseReason): void {
    if (this.lifetime.aborted) return;
    const reason = this.#leaving ?? given;
    const error = new ConclaveError("closed", ENDINGS[reason]);
    for (const timer of this.#timers) clearInterval(timer);
    this.#lifetime.abort(error);
    this.traffic.close(error);
    this.emit("closed", reason);
  }

  checkOpen(): void {
    throwIfAborted(this.lifetime);
    if (this.#leaving) throw new ConclaveError("closed", ENDINGS[this.#leaving]);
  }

  /** The member who signed a command, if that is the one whose address it bears. */
  protected peerOf({ source, signer }: ControlFrame): Peer | undefined {
    return this.settings.encrypted ? this.roster.identify(source, signer.id) : this.roster.at(source);
  }

  protected subscribe(): Promise<unknown> {
    const { group } = this.settings;
    const addresses = group ? [group.data, group.control] : [];
    return Promise.all(addresses.map((address) => this.endpoint.link.subscribe(address, this.lifetime)));
  }

  protected ownEntry(): Participant {
    return participantOf({ address: this.endpoint.address, sends: true, receives: true, online: true });
  }

  /** `fresh`: those who are new in the list have only just joined. */
  protected reseat(
    seats: Seat[],
    listed: Participant[],
    fresh: boolean,
    known?: { address: Address; id: string },
  ): void {
    const before = new Map(this.roster.members().map((member) => [member.id, member]));
    const founding = before.size === 0;
    const { added, removed } = this.roster.update(seats, listed, known);
    for (const peer of added) this.traffic.arrived(peer, fresh);
    for (const peer of removed) this.traffic.departed(peer);
    const joined = this.roster.members().filter(({ id }) => !before.delete(id));
    for (const member of before.values()) this.emit("left", member);
    if (!founding) for (const member of joined) this.emit("joined", member);
  }

  protected announceHealing(peer: { id: string | undefined }): void {
    const seat = this.roster.seat(peer.id);
    if (seat) this.emit("healed", this.roster.member(seat));
  }

  protected markOffline(peer: Peer): void {
    peer.online = false;
    this.traffic.outbox.release(peer);
  }

  protected warn(what: string, cause: unknown): void {
    const where = this.settings.group ? `the SLIM group ${quoted(this.settings.group.data.name)}` : "a SLIM session";
    if (!this.lifetime.aborted)
      this.endpoint.warn(new ConclaveError("unavailable", `In ${where}, ${what}.`, { cause }));
  }

  #heard(peer: Peer): void {
    peer.silence = 0;
    peer.online = true;
  }

  #compareEpochs(peer: Peer, epoch: bigint): void {
    if (epoch === this.epoch) this.#heard(peer);
    else if (epoch > this.epoch) this.behind();
  }

  #sendHeartbeat(): void {
    if (this.roster.peers().length === 0) return;
    this.exchange.tell("control", { $case: "heartbeat", value: { epoch: this.epoch } });
  }

  #beat(): void {
    this.#sendHeartbeat();
    for (const peer of this.roster.peers()) {
      if (peer.silence++ < MISSED_HEARTBEATS) continue;
      if (this.settings.group) this.markOffline(peer);
      else this.end("peer_lost");
    }
  }
}
