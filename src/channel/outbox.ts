// This member's messages, from `send` until they are read back as accepted.
import { abortable, abortError, nextTurn, onAbort } from "../core/async.js";
import { withEncoded } from "../core/codec.js";
import { type CheckedEnvelope, headerBytes } from "../core/envelope.js";
import { ConclaveError } from "../core/errors.js";
import { Batch } from "../core/generated/channel.js";
import { completes } from "./batch.js";
import type { Context } from "./context.js";
import { type Courier, recordKey } from "./courier.js";
import { frame, Kind } from "./records.js";
import { ordinal } from "./rows.js";
import { type Packed, type Send, SendQueue } from "./send-queue.js";
import { SentIds } from "./sent-ids.js";

const BATCH_BYTES = 256 * 1024;
/** Room in a record for MLS's framing and the batch's own fields. */
const RECORD_OVERHEAD = 2048;
/** The batches in flight. Beyond the first few only full ones go, so that what waits meanwhile travels together. */
const MAX_FLIGHTS = 16;
const MAX_SMALL_FLIGHTS = 2;
const BYTES_PER_TURN = 480 * 1024;
/** What a send costs at the least, so that empty ones are bounded too. */
const MIN_COST = 256;
/** How often a large message begins anew for members who were seated in its middle. After that they get a gap. */
const MAX_RESTARTS = 2;

/** A record that has been encrypted and stored, and is not accepted yet. */
export interface Flight {
  readonly generation: number;
  /** Absent if it is from before a restart. */
  readonly packed: Packed | undefined;
}

const costOf = (send: Send): number => Math.max(MIN_COST, send.item.payload.length + headerBytes(send.item.headers));

export class Outbox {
  readonly #queue = new SendQueue();
  readonly #ids: SentIds;
  /** By record key, in order. */
  readonly #flights = new Map<string, Flight>();
  /** The unsettled sends whose caller chose the id. */
  readonly #named = new Map<string, Promise<{ id: string }>>();
  /** Stored records from before a restart, which go out again once the log has been read. */
  readonly #recovered = new Map<string, Uint8Array>();
  #unsettled = 0;

  constructor(
    private readonly context: Context,
    private readonly courier: Courier,
  ) {
    const { rows } = context.state;
    this.#ids = new SentIds(rows);
    for (const [generation, record] of rows.scan("out/")) {
      const key = recordKey(record);
      this.#flights.set(key, { generation: Number.parseInt(generation, 16), packed: undefined });
      this.#recovered.set(key, record);
    }
  }

  /** The sends that have no answer yet. */
  get unsettled(): number {
    return this.#unsettled;
  }

  /** How much of the unsettled send with this id the log holds. Sends go in order, so only the oldest can have any. */
  storedBytes(id: string): number {
    const [flight] = this.#flights.values();
    const oldest = flight?.packed?.sends[0] ?? this.#queue.first;
    return oldest?.item.id === id ? oldest.accepted : 0;
  }

  send(
    envelope: CheckedEnvelope,
    id: string | undefined,
    trace: string | undefined,
    signal: AbortSignal | undefined,
  ): Promise<{ id: string }> {
    const same = id === undefined ? undefined : this.#named.get(id);
    if (same) return abortable(same, signal);
    const { protocol, contentType = "", headers, payload } = envelope;
    const item = {
      id: id ?? "",
      sentAtMs: Date.now(),
      protocol: protocol === "raw" ? "" : protocol,
      contentType,
      headers,
      payload,
      trace: trace ?? "",
    };
    const labels = item.id.length + protocol.length + contentType.length + item.trace.length;
    const bytes = 32 + 3 * labels + 8 * headers.length + headerBytes(headers) + payload.length;
    let send!: Send;
    const promise = new Promise<{ id: string }>((resolve, reject) => {
      send = { item, bytes, number: undefined, packed: 0, accepted: 0, restarts: 0, settled: false, resolve, reject };
    });
    this.#admit(send);
    if (id !== undefined) this.#named.set(id, promise);
    if (!signal) return promise;
    // An aborted send is withdrawn if it has not been encrypted yet. Otherwise only the waiting ends.
    const stop = onAbort(signal, () => send.number === undefined && this.#settle(send, abortError(signal)));
    promise.then(stop, stop);
    return abortable(promise, signal);
  }

  #admit(send: Send): void {
    const { unconfirmed, log } = this.context.host;
    if (send.bytes - send.item.payload.length + 2 * RECORD_OVERHEAD > log.maxRecordBytes) {
      throw new ConclaveError("too_large", "The headers do not fit the server's largest message. Shorten them.");
    }
    const cost = costOf(send);
    if (unconfirmed.used + cost > unconfirmed.limit) {
      throw new ConclaveError("overloaded", "256 MiB of sends are not confirmed yet. Await some before sending more.");
    }
    unconfirmed.used += cost;
    this.#unsettled++;
    this.#queue.push(send);
    this.context.kick();
  }

  #settle(send: Send, error?: ConclaveError): void {
    if (send.settled) return;
    send.settled = true;
    this.#unsettled--;
    this.context.host.unconfirmed.release(costOf(send));
    if (send.item.id !== "") this.#named.delete(send.item.id);
    if (error) send.reject(error);
    else send.resolve({ id: this.#queue.idOf(send) });
  }

  /** Sends again what a restart interrupted. */
  resume(): void {
    for (const [key, record] of this.#recovered) if (this.#flights.has(key)) this.#post(key, record);
    this.#recovered.clear();
  }

  /** Encrypts and posts what waits, as far as the window allows. */
  step(): void {
    const { state, host } = this.context;
    const maxBytes = Math.min(BATCH_BYTES, host.log.maxRecordBytes - RECORD_OVERHEAD);
    // Records that no send waits for may hold ids that are about to be repeated, so their fate comes first.
    for (const { packed } of this.#flights.values()) if (!packed || packed.sends[0]?.settled) return;

    for (let bytes = 0; this.#queue.length > 0; ) {
      if (this.#flights.size >= (this.#queue.bytes >= maxBytes ? MAX_FLIGHTS : MAX_SMALL_FLIGHTS)) return;
      if (bytes >= BYTES_PER_TURN) return void nextTurn().then(() => this.context.kick());
      const packed = this.#queue.pack(maxBytes, (send) => this.#skip(send));
      if (!packed) return;
      bytes += packed.bytes;
      const { group, stamp } = state.epoch;
      const generation = group.sendGeneration;
      const batch = { ...packed, claim: state.tally.claim, confirmed: group.expected(group.ownIndex) };
      const record = withEncoded(Batch, batch, (plaintext) => group.encrypt(plaintext, frame(Kind.batch, stamp)));
      const key = recordKey(record);
      state.rows.keep(`out/${ordinal(generation)}`, () => record);
      this.#flights.set(key, { generation, packed });
      this.#post(key, record);
    }
  }

  #skip(send: Send): boolean {
    if (send.settled) return true;
    if (send.item.id === "" || !this.#ids.has(send.item.id)) return false;
    this.context.later(() => this.#settle(send));
    return true;
  }

  #post(key: string, record: Uint8Array): void {
    this.courier.post(key, record, {
      refused: (error) => {
        // Later records cannot count without this one, and its key must not encrypt anything else: a new epoch is due.
        const from = this.#flights.get(key)?.generation ?? 0;
        for (const [other, flight] of this.#flights) if (flight.generation >= from) this.courier.drop(other);
        this.context.state.touch({ mustRekey: true });
        this.reject(error, from);
      },
    });
  }

  /** Rejects the waiting sends, and those in flight from a generation on. The latter may still arrive. */
  reject(error: ConclaveError, fromGeneration = 0): void {
    for (const { generation, packed } of this.#flights.values()) {
      if (generation >= fromGeneration) for (const send of packed?.sends ?? []) this.#settle(send, error);
    }
    for (const send of this.#queue.drain()) this.#settle(send, error);
  }

  flight(key: string): Flight | undefined {
    return this.#flights.get(key);
  }

  /** Notes that a record of this member's was accepted. */
  accepted(key: string, batch: Omit<Packed, "sends" | "bytes">): void {
    const flight = this.#flights.get(key);
    this.#ids.add(batch);
    if (!flight) return;
    this.#flights.delete(key);
    this.courier.drop(key);
    this.context.state.rows.keep(`out/${ordinal(flight.generation)}`, undefined);
    const { sends = [], bytes = 0 } = flight.packed ?? {};
    if (!completes(batch)) for (const send of sends) send.accepted += bytes;
    else {
      this.context.later(() => {
        for (const send of sends) this.#settle(send);
      });
    }
  }

  /** The records in flight can no longer count, so their sends wait again. */
  recall({ newReaders }: { newReaders: boolean }): void {
    const sends: Send[] = [];
    for (const [key, { generation, packed }] of this.#flights) {
      this.courier.drop(key);
      this.context.state.rows.keep(`out/${ordinal(generation)}`, undefined);
      sends.push(...(packed?.sends ?? []));
    }
    this.#flights.clear();
    const first = sends[0] ?? this.#queue.first;
    if (first && newReaders && first.accepted > 0 && first.restarts++ < MAX_RESTARTS) first.accepted = 0;
    if (first && first.number !== undefined) this.#queue.unshift(sends);
  }
}
