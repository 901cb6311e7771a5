import { onAbort } from "../core/async.js";
import type { RelayEvent, ServerFrame } from "../core/generated/relay.js";
import { coalesced, pack } from "../transport/grpc/protocol.js";
import { RECORD_OVERHEAD_BYTES, weightOf } from "../transport/records.js";

/** With this much unwritten, no subscription of the link fetches more. */
const MAX_BACKLOG = 2 * 1024 * 1024;
/** Fetches run side by side, so only a few start between two looks at the backlog. */
const FETCHES_PER_TURN = 16;
/** Room for the longest refusal. */
const REFUSAL_WEIGHT = 2048;

function weigh({ body }: RelayEvent): number {
  if (body?.$case === "delivery") return body.value.records.reduce((total, { data }) => total + weightOf(data), 0);
  return body?.$case === "refusal" ? REFUSAL_WEIGHT : RECORD_OVERHEAD_BYTES;
}

/** What the relay has to tell one client. All that gathers during a turn, or during a write, leaves together. */
export class Outbox {
  readonly #write: (frame: ServerFrame, done: () => void) => void;
  readonly #events: RelayEvent[] = [];
  readonly #answers: Array<{ event: RelayEvent; onSent: () => void }> = [];
  readonly #fetchers = new Set<() => void>();
  #backlog = 0;
  #fetches = 0;
  #writing = false;
  #pinged = false;
  #closed = false;

  constructor(write: (frame: ServerFrame, done: () => void) => void) {
    this.#write = write;
  }

  push(event: RelayEvent): void {
    if (this.#closed) return;
    this.#events.push(event);
    this.#backlog += weigh(event);
    this.#flushSoon();
  }

  /** An answer leaves after every event pushed before `onSent`, so those may refer to the call's records. */
  answer(event: RelayEvent, onSent: () => void): void {
    if (this.#closed) return;
    this.#answers.push({ event, onSent });
    this.#backlog += weigh(event);
    this.#flushSoon();
  }

  pong(): void {
    this.#pinged = true;
    this.#flushSoon();
  }

  get full(): boolean {
    return this.#backlog >= MAX_BACKLOG;
  }

  /** Resolves when a subscription may fetch its next batch, or has ended. Subscriptions take turns. */
  room(ending: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const leave = (): void => {
        this.#fetchers.delete(leave);
        stop();
        resolve();
      };
      if (ending.aborted || this.#closed) return resolve();
      const stop = onAbort(ending, leave);
      this.#fetchers.add(leave);
      this.#admit();
    });
  }

  close(): void {
    this.#closed = true;
    this.#events.length = 0;
    this.#answers.length = 0;
    for (const leave of this.#fetchers) leave();
  }

  #admit(): void {
    while (this.#fetchers.size > 0 && !this.full && this.#fetches < FETCHES_PER_TURN) {
      if (this.#fetches++ === 0) setImmediate(this.#nextTurn);
      this.#fetchers.values().next().value?.();
    }
  }

  readonly #nextTurn = (): void => {
    this.#fetches = 0;
    this.#admit();
  };

  readonly #flushSoon = coalesced(() => {
    if (this.#writing || this.#closed) return;
    const answers = this.#answers.splice(0);
    const frames = pack([...this.#events.splice(0), ...answers.map(({ event }) => event)], weigh);
    if (frames.length === 0 && this.#pinged) frames.push([]);
    if (frames.length === 0) return;
    this.#pinged = false;
    this.#writing = true;
    const weight = this.#backlog;
    let unwritten = frames.length;
    const written = (): void => {
      if (--unwritten > 0) return;
      this.#writing = false;
      this.#backlog -= weight;
      this.#admit();
      this.#flushSoon();
    };
    for (const events of frames) this.#write({ events }, written);
    for (const { onSent } of answers) onSent();
  });
}
