// Numbers this member's messages, and sends each again until its receivers have acknowledged it.
import { Condition, type Deferred, deferred } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import { MAX_UNCONFIRMED_BYTES } from "../core/limits.js";
import { Fifo } from "./collections.js";
import { type Content, weightOf } from "./content.js";
import type { Peer } from "./roster.js";
import { HISTORY_LENGTH, SEQUENCE_SPAN, type Settings } from "./settings.js";

const WINDOW = 128;
const WINDOW_BYTES = 8 * 1024 * 1024;
const HISTORY_BYTES = 64 * 1024 * 1024;
/** Each transmission uses up a key, and an official client that misses about 1000 can read nothing more. */
const RETRANSMISSIONS_PER_TICK = 32;

export interface OutboxHost {
  connected(): boolean;
  peers(): Peer[];
  /** Sends to one peer, or to all. */
  transmit(messageId: number, content: Content, to?: Peer): void;
}

interface Waiting {
  readonly content: Content;
  readonly weight: number;
  /** The caller's id for it. */
  readonly label: string | undefined;
  /** Resolves with the message's id. */
  readonly done: Deferred<number>;
}

interface InFlight extends Waiting {
  readonly sequence: number;
  readonly awaited: Set<Peer>;
  acknowledged: boolean;
  retries: number;
  sentAt: number;
}

export class Outbox {
  readonly #settings: Settings;
  readonly #host: OutboxHost;
  readonly #waiting = new Fifo<Waiting>();
  readonly #inFlight = new Map<number, InFlight>();
  readonly #history = new Map<number, Waiting & { sequence: number }>();
  /** The first message that each peer may be given. */
  readonly #since = new WeakMap<Peer, number>();
  readonly #following = new WeakSet<Peer>();
  readonly #settled = new Condition();
  #next = 1;
  #latestArrival = 1;
  #latestAcknowledged = 0;
  /** Whether the oldest message in flight has settled since the last tick. */
  #advanced = false;
  #bytes = { unconfirmed: 0, inFlight: 0, history: 0 };

  constructor(settings: Settings, host: OutboxHost) {
    this.#settings = settings;
    this.#host = host;
  }

  send(content: Content, label?: string): Promise<number> {
    const weight = weightOf(content.payload, content.metadata);
    if (this.#bytes.unconfirmed + weight > MAX_UNCONFIRMED_BYTES) {
      throw new ConclaveError("overloaded", "256 MiB of messages await acknowledgement. Await some sends first.");
    }
    const done = deferred<number>();
    this.#bytes.unconfirmed += weight;
    this.#waiting.push({ content, weight, label, done });
    this.pump();
    return done.promise;
  }

  /** Sends what the window has room for. */
  pump(): void {
    while (this.#waiting.length > 0 && this.#host.connected()) {
      if (this.#inFlight.size >= WINDOW || this.#bytes.inFlight >= WINDOW_BYTES) return;
      const receivers = this.#host.peers().filter(({ receives }) => receives);
      if (receivers.length === 0) {
        this.#failWaiting(new ConclaveError("unavailable", "The group has no other member to send to. Add one first."));
        return;
      }
      const online = receivers.filter((peer) => peer.online);
      const awaited = online.length > 0 ? online : receivers;
      // A receiver starts counting at the first message that it gets. Were that the second, the first would be lost.
      if (this.#inFlight.size > 0 && awaited.some((peer) => !peer.online || !this.#following.has(peer))) return;
      this.#launch(this.#waiting.shift() as Waiting, awaited);
    }
  }

  #launch(waiting: Waiting, awaited: Peer[]): void {
    const sequence = this.#earlierAttempt(waiting) ?? this.#next++;
    const id = sequence % SEQUENCE_SPAN;
    const { reliable } = this.#settings;
    const entry = {
      ...waiting,
      sequence,
      awaited: new Set(awaited),
      acknowledged: !reliable,
      retries: 0,
      sentAt: performance.now(),
    };
    this.#inFlight.set(id, entry);
    this.#bytes.inFlight += entry.weight;
    this.#host.transmit(id, entry.content);
    if (reliable) this.#remember(id, entry);
    else this.#settle(id, entry);
  }

  /**
   * A send that failed may have arrived all the same, or be asked for later. Repeated under its old number it is taken
   * once. That number is of no use to a receiver who has gone past it, or has joined since.
   */
  #earlierAttempt({ label }: Waiting): number | undefined {
    if (label === undefined) return undefined;
    const from = Math.max(this.#latestAcknowledged + 1, this.#latestArrival, this.#next - HISTORY_LENGTH);
    for (let sequence = from; sequence < this.#next; sequence++) {
      if (this.#history.get(sequence % SEQUENCE_SPAN)?.label === label) return sequence;
    }
    return undefined;
  }

  #remember(id: number, entry: InFlight): void {
    this.#bytes.history += entry.weight - (this.#history.get(id)?.weight ?? 0);
    this.#history.set(id, entry);
    for (const [oldest, { weight }] of this.#history) {
      if (this.#history.size <= HISTORY_LENGTH && this.#bytes.history <= HISTORY_BYTES) break;
      this.#history.delete(oldest);
      this.#bytes.history -= weight;
    }
  }

  /** A message for a peer that missed it. Nobody is given what was sent before it joined. */
  recall(id: number, peer: Peer): Content | undefined {
    const entry = this.#history.get(id);
    return entry && entry.sequence >= (this.#since.get(peer) ?? this.#next) ? entry.content : undefined;
  }

  arrived(peer: Peer): void {
    this.#since.set(peer, this.#next);
    this.#latestArrival = this.#next;
  }

  acknowledged(id: number, peer: Peer): void {
    const entry = this.#inFlight.get(id);
    if (!entry?.awaited.delete(peer)) return;
    entry.acknowledged = true;
    this.#latestAcknowledged = Math.max(this.#latestAcknowledged, entry.sequence);
    this.#following.add(peer);
    if (entry.awaited.size === 0) this.#settle(id, entry);
    this.pump();
  }

  /** Stops waiting for a peer that has left or gone offline. */
  release(peer: Peer): void {
    this.#following.delete(peer);
    for (const [id, entry] of this.#inFlight) {
      if (entry.awaited.delete(peer) && entry.awaited.size === 0) this.#settle(id, entry);
    }
    this.pump();
  }

  /** Retransmits what is due, and gives the peers whose retries have run out. */
  tick(): Set<Peer> {
    const { intervalMs, maxRetries } = this.#settings.retry;
    const now = performance.now();
    const silent = new Set<Peer>();
    // Receivers who are working through a backlog would only be slowed by more copies.
    const advanced = this.#advanced;
    this.#advanced = false;
    if (advanced) return silent;
    for (const [id, entry] of [...this.#inFlight].slice(0, RETRANSMISSIONS_PER_TICK)) {
      if (now - entry.sentAt < intervalMs / 2) break;
      if (entry.retries++ >= maxRetries) for (const peer of entry.awaited) silent.add(peer);
      // Sending to all keeps everyone's keys in step, but would show the message to a member who joined after it.
      else if (entry.sequence >= this.#latestArrival) this.#host.transmit(id, entry.content);
      else for (const peer of entry.awaited) this.#host.transmit(id, entry.content, peer);
    }
    return silent;
  }

  async drained(signal: AbortSignal): Promise<void> {
    while (this.#bytes.unconfirmed > 0) await this.#settled.wait(signal);
  }

  close(error: ConclaveError): void {
    this.#failWaiting(error);
    for (const [id, entry] of this.#inFlight) this.#settle(id, entry, error);
    this.#history.clear();
  }

  #settle(id: number, entry: InFlight, error = entry.acknowledged ? undefined : unacknowledged()): void {
    const oldest = this.#inFlight.keys().next().value === id;
    this.#inFlight.delete(id);
    if (oldest) this.#advanced = this.#inFlight.size > 0;
    this.#bytes.inFlight -= entry.weight;
    this.#bytes.unconfirmed -= entry.weight;
    if (entry.acknowledged) entry.done.resolve(id);
    else entry.done.reject(error);
    // Those behind it would each wait out the same retries, one after the other.
    if (error && !this.#host.peers().some(({ online, receives }) => online && receives)) this.#failWaiting(error);
    this.#settled.notify();
  }

  #failWaiting(error: ConclaveError): void {
    for (const { weight, done } of this.#waiting.drain()) {
      this.#bytes.unconfirmed -= weight;
      done.reject(error);
    }
    this.#settled.notify();
  }
}

function unacknowledged(): ConclaveError {
  const message = "No member acknowledged the message, and SLIM stores nothing. Send it again when one is online.";
  return new ConclaveError("unavailable", message);
}
