// The signals of one session: signs of life, room for more messages, and the end. They have topics of their own, one
// for each direction, so that they pass while messages wait unread and can never be taken for a user's.
import type { Host } from "../channel/host.js";
import type { Address } from "../channel/records.js";
import { Condition, ignore, scoped } from "../core/async.js";
import { EMPTY } from "../core/bytes.js";
import { encode, parse } from "../core/codec.js";
import { Signal } from "../core/generated/session.js";
import { addressFor, follow, post } from "./topics.js";

const FAREWELL_MS = 1500;
const SILENCE = parse(Signal, EMPTY) as Signal;

export class Link {
  /** The peer's latest signal. Its serial is 0 until one has come. */
  theirs: Signal = SILENCE;
  /** Notified when a signal has come. */
  readonly heard = new Condition();
  /** How many of this side's signals the relay has stored. */
  stored = 0;
  readonly #ours: Signal = { ...SILENCE };
  readonly #out: Address;
  readonly #open = new AbortController();
  #posting = false;
  #changed = false;

  constructor(
    private readonly host: Host,
    secret: Uint8Array,
    side: "dialer" | "service",
  ) {
    this.#out = addressFor(secret, side === "dialer" ? "to service" : "to dialer");
    const record = (plaintext: Uint8Array): void => {
      const signal = parse(Signal, plaintext);
      if (!signal || signal.serial <= this.theirs.serial || this.theirs.end !== "") return;
      this.theirs = signal;
      this.heard.notify();
    };
    void follow(host, addressFor(secret, `to ${side}`), { record }, this.#open.signal);
  }

  async until(test: (theirs: Signal) => boolean, signal: AbortSignal): Promise<void> {
    while (!test(this.theirs)) await this.heard.wait(signal);
  }

  /** Sends this side's state. One signal is under way at a time, and one that fails is made good by the next. */
  tell(change?: Partial<Signal>): void {
    Object.assign(this.#ours, change);
    this.#changed = true;
    if (!this.#posting) void this.#flush();
  }

  async #flush(): Promise<void> {
    const { signal } = this.#open;
    this.#posting = true;
    while (this.#changed && !signal.aborted) {
      this.#changed = false;
      await this.#post(signal).then(() => this.stored++, ignore);
    }
    this.#posting = false;
  }

  #post(signal: AbortSignal): Promise<void> {
    this.#ours.serial++;
    return post(this.host, this.#out, encode(Signal, this.#ours), signal);
  }

  /** Stops listening, and gives a last signal a moment to reach the relay. Never rejects. */
  async close(last?: Partial<Signal>): Promise<void> {
    if (this.#open.signal.aborted) return;
    this.#open.abort();
    if (!last || this.theirs.end !== "") return;
    Object.assign(this.#ours, last);
    await scoped({ signals: [], timeoutMs: FAREWELL_MS }, (signal) => this.#post(signal)).catch(ignore);
  }
}
