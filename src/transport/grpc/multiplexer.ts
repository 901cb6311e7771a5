import { abortError, type Deferred, deferred, ignore, onAbort } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import type { RelayEvent, RelayRecord, RelayRefusal, RelayRequest } from "../../core/generated/relay.js";
import type { Cursor, LogEvent, LogRecord } from "../log.js";
import { RECORD_OVERHEAD_BYTES, totalWeight } from "../records.js";
import { type Link, relayText } from "./link.js";
import { CALL_WINDOW, coalesced, pack, REFUSAL_CODES } from "./protocol.js";
import { Subscription } from "./subscription.js";

const MAX_PENDING_WEIGHT = 512 * 1024 * 1024;

type Body = NonNullable<RelayRequest["body"]>;

interface Call {
  readonly request: RelayRequest;
  readonly weight: number;
  readonly answer: Deferred<number>;
  readonly signal: AbortSignal | undefined;
  stopWatching(): void;
}

function weigh({ body }: RelayRequest): number {
  return body?.$case === "append" ? totalWeight(body.value.records) : RECORD_OVERHEAD_BYTES;
}

function refusalError({ code, message }: RelayRefusal): ConclaveError {
  return new ConclaveError(REFUSAL_CODES.find((known) => known === code) ?? "not_permitted", relayText(message));
}

/** A client's calls and subscriptions. They outlive each link, and are sent again, in order, on the next. */
export class Multiplexer {
  /** Whether the latest link has brought a record or a success. */
  progressed = false;
  readonly #subscriptions = new Map<number, Subscription>();
  #waiting = new Map<number, Call>();
  #sent = new Map<number, Call>();
  #pendingWeight = 0;
  #sentWeight = 0;
  #control: RelayRequest[] = [];
  #lastId = 0;
  #link: Link | undefined;

  attach(link: Link): void {
    this.#link = link;
    this.progressed = false;
    for (const [id, each] of this.#subscriptions) this.#tell(id, { $case: "subscribe", value: each.request() });
    this.#flushSoon();
  }

  detach(): void {
    this.#link = undefined;
    this.#control = [];
    this.#waiting = new Map([...this.#sent, ...this.#waiting]);
    this.#sent = new Map();
    this.#sentWeight = 0;
    for (const [id, call] of this.#waiting) if (call.signal?.aborted) this.#finish(id);
  }

  /** Ends every call and subscription. */
  fail(error: ConclaveError): void {
    this.detach();
    for (const id of this.#waiting.keys()) this.#finish(id)?.answer.reject(error);
    for (const id of this.#subscriptions.keys()) this.#refuse(id, error);
  }

  /** Throws `overloaded` unless calls of this weight may queue. */
  checkRoom(weight: number): void {
    if (this.#pendingWeight + weight <= MAX_PENDING_WEIGHT) return;
    throw new ConclaveError("overloaded", "512 MiB of records are waiting for the relay. Let them finish first.");
  }

  call(body: Body, signal: AbortSignal | undefined): Promise<number> {
    const id = ++this.#lastId;
    const request = { id, body };
    const call: Call = { request, weight: weigh(request), answer: deferred(), signal, stopWatching: ignore };
    this.#waiting.set(id, call);
    this.#pendingWeight += call.weight;
    call.stopWatching = onAbort(signal, () => {
      call.answer.reject(abortError(signal as AbortSignal));
      // A call that has left stays until its answer, because deliveries may refer to its records.
      if (!this.#sent.has(id)) this.#finish(id);
    });
    this.#flushSoon();
    return call.answer.promise;
  }

  async *read(topic: string, after: Cursor | undefined, signal: AbortSignal): AsyncGenerator<LogEvent> {
    const id = ++this.#lastId;
    const subscription = new Subscription(topic, after);
    this.#subscriptions.set(id, subscription);
    this.#tell(id, { $case: "subscribe", value: subscription.request() });
    const leave = (): void => {
      if (this.#subscriptions.delete(id)) this.#tell(id, { $case: "unsubscribe", value: true });
      subscription.changed.notify();
    };
    const stopWatching = onAbort(signal, leave);
    try {
      while (!signal.aborted && subscription.failure?.code !== "closed") {
        const credit = subscription.grant();
        if (credit > 0) this.#tell(id, { $case: "credit", value: credit });
        if (subscription.waiting) yield subscription.take();
        else if (subscription.failure) throw subscription.failure;
        else await subscription.changed.wait();
      }
    } finally {
      stopWatching();
      leave();
    }
  }

  /** Frees the frames that quiet subscriptions still point into. */
  tidy(): void {
    for (const subscription of this.#subscriptions.values()) subscription.settle();
  }

  receive({ id, body }: RelayEvent): void {
    switch (body?.$case) {
      case "done":
        if (this.#sent.has(id)) this.#finish(id)?.answer.resolve(body.value);
        break;
      case "refusal":
        if (this.#sent.has(id)) this.#finish(id)?.answer.reject(refusalError(body.value));
        else this.#refuse(id, refusalError(body.value));
        break;
      case "delivery":
        this.#subscriptions.get(id)?.push({ kind: "records", records: body.value.records.map(this.#resolve) });
        break;
      case "expired":
      case "rewound":
        this.#subscriptions.get(id)?.push({ kind: body.$case });
    }
    this.progressed ||= body?.$case === "done" || body?.$case === "delivery";
  }

  readonly #resolve = ({ position, data, appendId, index }: RelayRecord): LogRecord => {
    if (appendId === 0) return { position, data };
    const body = this.#sent.get(appendId)?.request.body;
    const own = body?.$case === "append" ? body.value.records[index] : undefined;
    if (!own) throw new RangeError("A reference to no record.");
    return { position, data: own };
  };

  #refuse(id: number, error: ConclaveError): void {
    const subscription = this.#subscriptions.get(id);
    if (!subscription) return;
    this.#subscriptions.delete(id);
    subscription.failure = error;
    subscription.changed.notify();
  }

  #finish(id: number): Call | undefined {
    const call = this.#sent.get(id) ?? this.#waiting.get(id);
    if (!call) return undefined;
    if (this.#sent.delete(id)) this.#sentWeight -= call.weight;
    this.#waiting.delete(id);
    this.#pendingWeight -= call.weight;
    call.stopWatching();
    if (this.#waiting.size > 0) this.#flushSoon();
    return call;
  }

  #tell(id: number, body: Body): void {
    if (!this.#link) return;
    this.#control.push({ id, body });
    this.#flushSoon();
  }

  readonly #flushSoon = coalesced(() => {
    if (!this.#link) return;
    const requests = this.#control.splice(0);
    for (const [id, call] of this.#waiting) {
      if (this.#sentWeight + call.weight > CALL_WINDOW) break;
      this.#waiting.delete(id);
      this.#sent.set(id, call);
      this.#sentWeight += call.weight;
      requests.push(call.request);
    }
    for (const frame of pack(requests, weigh)) this.#link.send(frame);
  });
}
