// What the parts of one channel's engine share: its state, one queue of work, and the way from memory to disk to effect.
import { abortError, backoffMs, Condition, ignore, MAX_TIMER_MS, scoped, sleep } from "../core/async.js";
import type { Gap } from "../core/conversation.js";
import { asConclaveError, ConclaveError, hasCode } from "../core/errors.js";
import { count } from "../core/telemetry.js";
import { ChannelEmitter, warnOfListener } from "./emitter.js";
import type { Host } from "./host.js";
import type { ChannelState } from "./state.js";
import type { Ending } from "./types.js";

/** How long to wait for a head that a rewound or expiring log may no longer hold, before asking again. */
const HEAD_RECHECK_MS = 1000;

export class Context {
  readonly events: ChannelEmitter;
  /** Notified whenever a step has been stored. */
  readonly changed = new Condition();
  /** Whether the log has been read to its head since opening or since it broke off. Nothing is written before. */
  ready = false;
  /** The position up to which the log has been read and stored. */
  position: number;
  /** Counts the times that reading jumped, so that a position from before is not taken for progress. */
  jumps = 0;
  ending: Ending | undefined;
  /** Why the channel cannot take calls, for now or for good. */
  obstacle: ConclaveError | undefined;
  /** Does whatever is due. Runs in the queue. */
  onPump: () => Promise<void> | void = ignore;
  onObstacle: (error: ConclaveError) => void = ignore;

  readonly #lifetime = new AbortController();
  #calls = new AbortController();
  #queue: Promise<void> = Promise.resolve();
  #effects: Array<() => void> = [];
  #pumpQueued = false;
  #timer: { at: number; handle: NodeJS.Timeout } | undefined;

  constructor(
    readonly host: Host,
    readonly state: ChannelState,
  ) {
    this.position = state.progress.cursor?.position ?? 0;
    this.events = new ChannelEmitter(
      warnOfListener(host),
      () => void this.run(() => this.later(() => this.#announceGap())),
    );
  }

  /** Fires when the channel stops: the seat ended, the agent closed, or the store failed beyond repair. */
  get signal(): AbortSignal {
    return this.#lifetime.signal;
  }

  get isModerator(): boolean {
    return this.state.roster.charter.moderator(this.host.keys.publicKey) !== undefined;
  }

  /**
   * Runs a step with the state to itself, stores what it changed in one transaction, and only then lets its effects
   * out. A step that throws stops the channel with nothing stored: memory may be half changed, but the disk is not.
   */
  run(step: () => Promise<void> | void): Promise<void> {
    this.#queue = this.#queue
      .then(async () => {
        if (this.signal.aborted) return;
        await step();
        if (!this.signal.aborted) await this.#store();
      })
      .catch((error) => this.fail(error));
    return this.#queue;
  }

  /** Resolves when the queue has run dry. */
  idle(): Promise<void> {
    return this.#queue;
  }

  /** Defers something that others can observe until the step is stored. */
  later(effect: () => void): void {
    this.#effects.push(effect);
  }

  async #store(): Promise<void> {
    if (!this.ending) this.state.stage();
    let failure: ConclaveError | undefined;
    for (let attempt = 0; ; attempt++) {
      try {
        this.state.rows.commit();
        if (failure) this.clear(failure);
        break;
      } catch (error) {
        // A full disk may clear. Until it does, nothing leaves and nothing is acknowledged.
        if (!hasCode(error, "storage")) throw error;
        if (!failure) this.obstruct(error);
        failure ??= error;
        await sleep(backoffMs(attempt), this.signal);
      }
    }
    this.position = this.state.progress.cursor?.position ?? 0;
    for (const effect of this.#effects.splice(0)) effect();
    this.changed.notify();
  }

  /** Asks for a pump. Those asked for in one burst share it, which is how sends come to travel together. */
  kick(): void {
    if (this.#pumpQueued) return;
    this.#pumpQueued = true;
    void this.run(() => {
      this.#pumpQueued = false;
      return this.ready && !this.ending ? this.onPump() : undefined;
    });
  }

  /** Whether the time has come. If not, a pump is arranged for then. */
  due(at: number): boolean {
    const wait = at - Date.now();
    if (wait <= 0) return true;
    if (this.signal.aborted || (this.#timer && this.#timer.at <= at)) return false;
    clearTimeout(this.#timer?.handle);
    const fire = (): void => {
      this.#timer = undefined;
      this.kick();
    };
    this.#timer = { at, handle: setTimeout(fire, Math.min(wait, MAX_TIMER_MS)) };
    // Only a wait for rotation is this long, and that should not keep a process alive.
    if (wait > 600_000) this.#timer.handle.unref();
    return false;
  }

  /** Runs a user's call, which rejects if the channel stops or meets an obstacle. */
  async call<T>(signal: AbortSignal | undefined, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    if (this.obstacle) throw this.obstacle;
    return scoped({ signals: [signal, this.#calls.signal] }, work);
  }

  /** Rejects the calls that wait, and new ones until `clear`. */
  obstruct(error: ConclaveError): void {
    if (this.signal.aborted && error !== this.signal.reason) return;
    this.obstacle = error;
    const calls = this.#calls;
    this.#calls = new AbortController();
    calls.abort(error);
    this.onObstacle(error);
    if (error.code !== "closed") this.host.warn(error);
  }

  clear(error: ConclaveError): void {
    if (this.obstacle === error) this.obstacle = undefined;
  }

  stop(reason: ConclaveError): void {
    if (this.signal.aborted) return;
    // Node keeps the list of a cleared timer until its time unless it is referenced, and sessions would pile those up.
    clearTimeout(this.#timer?.handle.ref());
    this.#lifetime.abort(reason);
    this.obstruct(reason);
  }

  fail(error: unknown): void {
    this.stop(asConclaveError(error, "storage", `Channel ${this.state.roster.name} stopped. Open the agent again.`));
  }

  async until(test: () => boolean, signal: AbortSignal): Promise<void> {
    while (!test()) await this.changed.wait(signal);
  }

  /** Resolves once everything that the log held at the call has been read. */
  async reachHead(signal: AbortSignal): Promise<void> {
    let target = Number.POSITIVE_INFINITY;
    for (let jumps = this.jumps; ; ) {
      const { position } = this;
      const head = await this.host.log.head(this.state.log.topic, signal);
      // A log that has records, but ends before what was read, was rewound. The reading is about to report that.
      target = head > 0 && head < position ? Number.POSITIVE_INFINITY : Math.min(target, head);
      const settled = (): boolean => this.position >= target || this.jumps !== jumps;
      if (!settled()) await this.briefly(settled, signal);
      if (this.jumps === jumps && this.position >= target) return;
      if (this.jumps !== jumps) [jumps, target] = [this.jumps, Number.POSITIVE_INFINITY];
    }
  }

  /** Waits for a condition, but no longer than a moment. */
  async briefly(test: () => boolean, signal: AbortSignal): Promise<void> {
    await scoped({ signals: [signal], timeoutMs: HEAD_RECHECK_MS }, (inner) => this.until(test, inner)).catch(ignore);
    if (signal.aborted) throw abortError(signal);
  }

  /** Reports something that was skipped or will be tried again. */
  warn(what: string, error: unknown): void {
    const { code, message } = asConclaveError(error, "invalid_argument", "it is malformed");
    const warning = new ConclaveError(code, `${what} in ${this.state.roster.name}: ${message}`, { cause: error });
    this.host.warn(warning);
  }

  /** Reports possible loss. The report is stored until a listener has heard it. */
  gap(reason: Gap["reason"]): void {
    this.state.touch({ gap: reason });
    this.later(() => {
      count("gap");
      if (this.events.announceGap(reason)) this.#gapHeard();
      else this.warn("Messages may have been missed", new ConclaveError("unavailable", ChannelEmitter.explain(reason)));
    });
  }

  #announceGap(): void {
    const { gap } = this.state.progress;
    if (gap !== "" && this.events.announceGap(gap as Gap["reason"])) this.#gapHeard();
  }

  #gapHeard(): void {
    this.state.touch({ gap: "" });
    this.kick();
  }
}
