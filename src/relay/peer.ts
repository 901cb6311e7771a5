import type { ServerDuplexStream } from "@grpc/grpc-js";
import { Condition, deferred, ignore } from "../core/async.js";
import { copy } from "../core/bytes.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import type {
  AppendRequest,
  ClientFrame,
  RelayEvent,
  RelayRequest,
  ServerFrame,
  SubscribeRequest,
} from "../core/generated/relay.js";
import { CALL_WINDOW, LINK_STATUS, PROTOCOL_VERSION, pack, REFUSAL_CODES } from "../transport/grpc/protocol.js";
import type { LogEvent } from "../transport/log.js";
import { checkAppend, checkTopic, RECORD_OVERHEAD_BYTES, totalWeight, weightOf } from "../transport/records.js";
import type { Context } from "./context.js";
import { Echoes } from "./echoes.js";
import { Outbox } from "./outbox.js";
import type { Tenant } from "./tenants.js";

/** A frame, or the rule that it broke. */
export type Received = ClientFrame | string;
export type LinkCall = ServerDuplexStream<Received, ServerFrame>;

interface Subscription {
  readonly topic: string;
  readonly ending: AbortController;
  readonly credited: Condition;
  credit: number;
}

const HASH_BYTES = 16;
const MAX_PENDING_WEIGHT = 2 * CALL_WINDOW;
/** One reason for every abort, because making one costs a stack trace. */
const ENDED = new ConclaveError("closed", "The link or the subscription has ended.");

function violation(rule: string): ConclaveError {
  return new ConclaveError("invalid_argument", `The client broke the protocol: ${rule}.`);
}

export function stopping(): ConclaveError {
  return new ConclaveError("unavailable", "The relay is stopping.");
}

/** Ends a call with the gRPC status that stands for the error. */
export function endCall(call: LinkCall, error: ConclaveError): void {
  if (call.destroyed || call.writableEnded) return;
  call.emit("error", { code: LINK_STATUS.get(error.code) ?? LINK_STATUS.get("unavailable"), details: error.message });
}

/** The relay's side of one link. */
export class Peer {
  readonly ended = deferred();
  readonly #call: LinkCall;
  readonly #tenant: Tenant;
  readonly #context: Context;
  readonly #outbox: Outbox;
  readonly #echoes = new Echoes();
  readonly #subscriptions = new Map<number, Subscription>();
  readonly #ending = new AbortController();
  #greeted = false;
  /** The weight of the requests whose answers have not left yet. */
  #pendingWeight = 0;
  #draining = false;

  constructor(call: LinkCall, tenant: Tenant, context: Context) {
    this.#call = call;
    this.#tenant = tenant;
    this.#context = context;
    this.#outbox = new Outbox((frame, done) => call.write(frame, done));
    call.on("data", (frame: Received) => this.#receive(frame));
    call.on("end", () => this.#endIfDone());
    // This comes at the end of every call. Until then a client that reads nothing keeps our last frames in memory.
    call.once("cancelled", () => {
      this.end();
      tenant.disconnect();
    });
  }

  /** Takes no more requests, and ends the link once those under way are answered. */
  drain(): void {
    this.#draining = true;
    this.#call.pause();
    this.#endIfDone();
  }

  /** Frees at once all that the link holds, but for what has been written. */
  end(error?: ConclaveError): void {
    if (this.#ending.signal.aborted) return;
    this.#ending.abort(ENDED);
    for (const id of this.#subscriptions.keys()) this.#unsubscribe(id);
    this.#outbox.close();
    if (error) endCall(this.#call, error);
    else if (!this.#call.destroyed) this.#call.end();
    this.ended.resolve();
  }

  #endIfDone(): void {
    if (this.#pendingWeight > 0) return;
    if (this.#draining) this.end(stopping());
    else if (this.#call.readableEnded && this.#subscriptions.size === 0) this.end();
  }

  #receive(frame: Received): void {
    if (this.#ending.signal.aborted) return;
    try {
      if (typeof frame === "string") throw violation(frame);
      if (!this.#greeted) this.#greet(frame.version);
      else if (frame.requests.length === 0) this.#outbox.pong();
      for (const request of frame.requests) this.#handle(request);
      if (this.#pendingWeight > MAX_PENDING_WEIGHT) this.#call.pause();
    } catch (cause) {
      const error = asConclaveError(cause, "unavailable", "The relay failed to handle a frame.");
      this.#context.stats.refused(error.code);
      this.#context.logger.warn({ principal: this.#tenant.name, code: error.code }, error.message);
      this.end(error);
    }
  }

  #greet(version: number): void {
    if (version !== PROTOCOL_VERSION) {
      const message = `The client speaks protocol version ${version} and the relay ${PROTOCOL_VERSION}. Upgrade the older.`;
      throw new ConclaveError("unsupported_version", message);
    }
    this.#greeted = true;
    const { maxRecordBytes } = this.#context.backend.log;
    this.#call.write({ ready: { version, maxRecordBytes }, events: [] });
  }

  #handle({ id, body }: RelayRequest): void {
    if (id === 0) throw violation("a request has no id");
    switch (body?.$case) {
      case "append": {
        const { topic, records } = body.value;
        this.#answer(id, totalWeight(records), this.#append(id, body.value), () => this.#echoes.forget(topic, id));
        break;
      }
      case "head":
        this.#answer(id, 0, this.#head(body.value));
        break;
      case "subscribe":
        this.#subscribe(id, body.value);
        break;
      case "credit": {
        const subscription = this.#subscriptions.get(id);
        if (subscription) subscription.credit += body.value;
        subscription?.credited.notify();
        break;
      }
      case "unsubscribe":
        this.#unsubscribe(id);
        break;
      default:
        this.#answer(id, 0, Promise.reject(violation("the relay does not know this request")));
    }
  }

  #answer(id: number, recordWeight: number, result: Promise<number>, onSent: () => void = ignore): void {
    const weight = Math.max(recordWeight, RECORD_OVERHEAD_BYTES);
    this.#pendingWeight += weight;
    const send = (body: RelayEvent["body"]): void =>
      this.#outbox.answer({ id, body }, () => {
        onSent();
        this.#pendingWeight -= weight;
        if (!this.#draining && this.#pendingWeight <= MAX_PENDING_WEIGHT) this.#call.resume();
        this.#endIfDone();
      });
    result.then(
      (value) => send({ $case: "done", value }),
      (error) => send(this.#refusal(error)),
    );
  }

  /**
   * A failure that is no verdict on the request, such as a refusal of the relay's own login to NATS, ends the link
   * instead, so that the client tries again.
   */
  #refusal(cause: unknown): RelayEvent["body"] {
    const error = asConclaveError(cause, "unavailable", "The relay's log failed.");
    if (this.#ending.signal.aborted) return undefined;
    this.#context.stats.refused(error.code);
    if (REFUSAL_CODES.includes(error.code)) {
      return { $case: "refusal", value: { code: error.code, message: error.message.slice(0, 500) } };
    }
    this.#context.logger.error({ code: error.code }, error.message);
    this.end(new ConclaveError("unavailable", "The relay's log is not available."));
    return undefined;
  }

  async #append(id: number, { topic, records, allowReferences }: AppendRequest): Promise<number> {
    const { backend, stats } = this.#context;
    checkAppend(topic, records, backend.log.maxRecordBytes);
    this.#tenant.spend(Math.max(totalWeight(records), RECORD_OVERHEAD_BYTES));
    if (allowReferences) this.#echoes.expect(topic, id, records);
    await backend.append(this.#tenant.name, topic, records, this.#ending.signal);
    stats.appendedRecords += records.length;
    for (const record of records) stats.appendedBytes += record.length;
    return 0;
  }

  async #head(topic: string): Promise<number> {
    checkTopic(topic);
    return this.#context.backend.log.head(topic, this.#ending.signal);
  }

  #subscribe(id: number, { topic, position, hash, credit }: SubscribeRequest): void {
    if (this.#subscriptions.has(id)) throw violation("two subscriptions have one id");
    if (position > 0 && hash.length !== HASH_BYTES) throw violation(`a cursor's hash must have ${HASH_BYTES} bytes`);
    try {
      checkTopic(topic);
      this.#tenant.follow();
    } catch (error) {
      this.#answer(id, 0, Promise.reject(error));
      return;
    }
    const subscription = { topic, credit, ending: new AbortController(), credited: new Condition() };
    const { signal } = subscription.ending;
    this.#subscriptions.set(id, subscription);
    this.#context.stats.subscriptions++;
    const events = this.#context.backend.log.read(topic, position ? { position, hash: copy(hash) } : undefined, signal);
    this.#pump(id, subscription, events[Symbol.asyncIterator]()).catch((error) => {
      if (signal.aborted) return;
      this.#unsubscribe(id);
      this.#answer(id, 0, Promise.reject(error));
    });
  }

  #unsubscribe(id: number): void {
    const subscription = this.#subscriptions.get(id);
    if (!subscription) return;
    this.#subscriptions.delete(id);
    this.#tenant.unfollow();
    this.#context.stats.subscriptions--;
    subscription.ending.abort(ENDED);
    subscription.credited.notify();
  }

  /** Fetches only when the client has credit and the link has room, so a backlog stays in the log. */
  async #pump(id: number, subscription: Subscription, events: AsyncIterator<LogEvent>): Promise<void> {
    const { signal } = subscription.ending;
    try {
      for (;;) {
        while (subscription.credit <= 0 && !signal.aborted) await subscription.credited.wait();
        await this.#outbox.room(signal);
        if (signal.aborted) return;
        await this.#fetch(id, subscription, events);
      }
    } finally {
      await events.return?.();
    }
  }

  async #fetch(id: number, subscription: Subscription, events: AsyncIterator<LogEvent>): Promise<void> {
    const next = await events.next();
    // Any number of subscriptions may have had their turn while their topics were quiet, and wake together.
    if (this.#outbox.full) await this.#outbox.room(subscription.ending.signal);
    this.#deliver(id, subscription, next);
  }

  #deliver(id: number, subscription: Subscription, next: IteratorResult<LogEvent>): void {
    if (subscription.ending.signal.aborted) return;
    if (next.done) throw new ConclaveError("unavailable", "The relay's log has closed.");
    const event = next.value;
    if (event.kind !== "records") {
      this.#outbox.push({ id, body: { $case: event.kind, value: true } });
      return;
    }
    const { stats } = this.#context;
    for (const part of pack(event.records, ({ data }) => weightOf(data))) {
      const records = part.map((record) => this.#echoes.toWire(subscription.topic, record));
      for (const { data } of part) subscription.credit -= weightOf(data);
      for (const { data } of records) stats.deliveredBytes += data.length;
      stats.deliveredRecords += records.length;
      this.#outbox.push({ id, body: { $case: "delivery", value: { records } } });
    }
  }
}
