// The `Listener` that users hold: decides on each dial, and queues the sessions that result.
import { abortable, Condition, ignore, onAbort, scoped, throwIfAborted } from "../core/async.js";
import type { CallOptions, Member } from "../core/conversation.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { type Allow, checkAllow } from "./allow.js";
import { CardKeeper } from "./cards.js";
import { type Exchange, MAX_SESSIONS } from "./exchange.js";
import type { OpenedDial, RefusalCode } from "./handshake.js";
import { identify } from "./introduction.js";
import { Link } from "./link.js";
import { Pair } from "./pair.js";
import { type Caller, Porter, type Service } from "./porter.js";
import { ServiceTokens } from "./service-tokens.js";
import type { LiveSession } from "./session.js";
import { namedAddress } from "./topics.js";
import type { Listener, ListenOptions, Session } from "./types.js";

const TOKEN_SECONDS = 30 * 86_400;
const SETUP_MS = 30_000;
/** Instances of one name answer at random within this time, which shares the dials among them. */
const STAGGER_MS = 30;
/** An instance that would refuse answers late, so that one with room is first. */
const BUSY_MS = 300;

export class LiveListener implements Listener {
  readonly #exchange: Exchange;
  readonly #service: string;
  readonly #allow: Allow;
  readonly #tokens: ServiceTokens;
  readonly #card: CardKeeper | undefined;
  readonly #open = new AbortController();
  readonly #waiting: LiveSession[] = [];
  readonly #stirred = new Condition();
  #closing: Promise<void> | undefined;

  constructor(exchange: Exchange, service: string, allow: ListenOptions["allow"], onClose: () => void) {
    const { host } = exchange;
    this.#exchange = exchange;
    this.#service = service;
    this.#allow = checkAllow(allow, host.trust !== undefined);
    this.#tokens = new ServiceTokens(host, service);
    this.#card = exchange.named ? new CardKeeper(host, service) : undefined;
    onAbort(this.#open.signal, onClose);
  }

  async start(signal: AbortSignal): Promise<void> {
    const { host } = this.#exchange;
    const lifetime = this.#open.signal;
    const service = (staggerMs: number): Service => ({
      name: this.#service,
      delayMs: () => (this.#full && staggerMs > 0 ? BUSY_MS : Math.random() * staggerMs),
      take: (caller) => this.#exchange.track(this.#take(caller)),
    });
    const named = namedAddress(host.name, this.#service, "service");
    await Promise.all([
      new Porter(host, this.#tokens.door, service(0), lifetime).start(signal),
      this.#card && new Porter(host, named, service(STAGGER_MS), lifetime).start(signal),
      this.#card?.publish(signal),
    ]);
    void this.#card?.keep(lifetime);
  }

  reconnected(): void {
    this.#card?.refresh();
  }

  get #full(): boolean {
    return this.#exchange.full || this.#waiting.length + this.#exchange.pending >= MAX_SESSIONS;
  }

  async #take(caller: Caller): Promise<void> {
    const exchange = this.#exchange;
    const link = new Link(exchange.host, caller.secret, "service");
    if (this.#full) return exchange.hangUp(link, "overloaded");
    exchange.pending++;
    const stop = new AbortController();
    const limits = { signals: [this.#open.signal, stop.signal], timeoutMs: SETUP_MS };
    let end: string | undefined = "closed";
    try {
      let work: Promise<RefusalCode | undefined> | undefined;
      await scoped(limits, (signal) => {
        link.until((theirs) => theirs.end !== "", signal).then(() => stop.abort(), ignore);
        work = this.#admit(caller, link, signal);
        return work;
      }).catch(ignore);
      if (work) end = await work;
    } finally {
      exchange.pending--;
      if (end) exchange.hangUp(link, end);
    }
  }

  /** Opens the session, or says why not. Rejects if the dial came to nothing, as when another instance got it. */
  async #admit({ dial, seat }: Caller, link: Link, signal: AbortSignal): Promise<RefusalCode | undefined> {
    const exchange = this.#exchange;
    const peer = await this.#vet(dial, signal);
    if (typeof peer === "string") return peer;
    // Vetting takes time, in which the token may have been spent or revoked.
    const flaw = dial.token === "" ? undefined : this.#tokens.flaw(dial);
    if (flaw) return flaw;
    this.#tokens.count(dial.token, 1);
    const pair = new Pair(exchange, "service", seat);
    try {
      await pair.join(dial.groupToken, peer, signal);
      throwIfAborted(signal);
    } catch (error) {
      await pair.discard();
      this.#tokens.count(dial.token, -1);
      throw error;
    }
    this.#waiting.push(exchange.open(peer, pair, link));
    this.#stirred.notify();
    return undefined;
  }

  async #vet(dial: OpenedDial, signal: AbortSignal): Promise<Member | RefusalCode> {
    const { host } = this.#exchange;
    try {
      const flaw = dial.token === "" ? undefined : this.#tokens.flaw(dial);
      if (flaw) return flaw;
      const peer = await identify(host, dial.from, dial.signer, signal);
      if (dial.token === "" && !peer.verified) return "untrusted";
      return (await abortable(Promise.resolve(this.#allow(peer)), signal)) === true ? peer : "not_permitted";
    } catch (error) {
      if (signal.aborted) throw error;
      host.warn(asConclaveError(error, "invalid_argument", "The listener's allow function threw, so a dial failed."));
      return "unavailable";
    }
  }

  [Symbol.asyncIterator](): AsyncIterator<Session> {
    let returned = false;
    return {
      next: async () => {
        while (!returned && !this.#open.signal.aborted) {
          const value = this.#waiting.shift()?.claim();
          if (value) return { done: false, value };
          await this.#stirred.wait();
        }
        return { done: true, value: undefined };
      },
      // Leaving a loop leaves the listener open, and a later loop goes on where this one ended.
      return: async () => {
        returned = true;
        this.#stirred.notify();
        return { done: true, value: undefined };
      },
    };
  }

  async invite(options: CallOptions & { maxUses?: number; ttlSeconds?: number } = {}): Promise<string> {
    const { maxUses = Number.POSITIVE_INFINITY, ttlSeconds = TOKEN_SECONDS, signal } = options;
    throwIfAborted(this.#open.signal);
    throwIfAborted(signal);
    return this.#tokens.issue(maxUses, ttlSeconds);
  }

  async revoke(token: string, { signal }: CallOptions = {}): Promise<void> {
    throwIfAborted(this.#open.signal);
    throwIfAborted(signal);
    this.#tokens.revoke(token);
  }

  close(): Promise<void> {
    this.#closing ??= (async () => {
      this.#open.abort(new ConclaveError("closed", "The listener is closed."));
      this.#stirred.notify();
      await Promise.all(this.#waiting.splice(0).map((session) => session.claim().close()));
    })();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
