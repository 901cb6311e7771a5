// The `Session` that users hold.
import { ChannelEmitter } from "../channel/emitter.js";
import type { Engine } from "../channel/engine.js";
import { ignore, onAbort, scoped, throwIfAborted } from "../core/async.js";
import type {
  CallOptions,
  CloseReason,
  ConversationEvents,
  Envelope,
  Member,
  Message,
  ReceiveOptions,
  SendOptions,
} from "../core/conversation.js";
import { checkContent, checkLabel, headerBytes } from "../core/envelope.js";
import { ConclaveError } from "../core/errors.js";
import type { Signal } from "../core/generated/session.js";
import { tracedSend } from "../core/telemetry.js";
import type { Link } from "./link.js";
import type { Pair } from "./pair.js";
import type { Session } from "./types.js";
import { Window } from "./window.js";

type Reason = Extract<CloseReason, "closed" | "peer_closed" | "peer_lost">;

const BEAT_MS = 5000;
/** A peer is lost after this many whole beats without a sign of it: 20 to 25 seconds. */
const MAX_SILENT_BEATS = 4;
/** The peer gets room for more once no more than this is unread. */
const MAX_UNREAD_BYTES = 2 * 1024 * 1024;
/** What a message costs its reader beside its content. */
const MESSAGE_OVERHEAD = 512;
/** How long closing waits for the sends from before it. */
const LINGER_MS = 3000;

function closedError(reason: Reason, { name }: Member): ConclaveError {
  const what = { closed: "is closed", peer_closed: "was closed by the peer", peer_lost: "has lost its peer" }[reason];
  return new ConclaveError("closed", `The session with ${name} ${what}. Dial again for a new one.`);
}

export class LiveSession implements Session {
  readonly peer: Member;
  readonly #pair: Pair;
  readonly #engine: Engine;
  readonly #link: Link;
  readonly #window: Window;
  readonly #events: ChannelEmitter;
  readonly #timer: NodeJS.Timeout;
  readonly #agentSignal: AbortSignal;
  readonly #onEnd: () => void;
  /** Set once no more may be sent. */
  #refusal: ConclaveError | undefined;
  #ended: Promise<void> | undefined;
  #closing: Promise<void> | undefined;
  #silentBeats = 0;
  #lastSigns = "";
  #lastStored = 0;

  /** `onEnd` runs once nothing of the session runs any more. */
  constructor(peer: Member, pair: Pair, link: Link, agentSignal: AbortSignal, onEnd: () => void) {
    this.#agentSignal = agentSignal;
    this.peer = peer;
    this.#pair = pair;
    this.#engine = pair.engine;
    this.#link = link;
    this.#onEnd = onEnd;
    const { host, signal } = this.#engine.context;
    const threw = (cause: unknown): void =>
      host.warn(new ConclaveError("invalid_argument", "An event listener threw.", { cause }));
    this.#events = new ChannelEmitter(threw, ignore);
    this.#window = new Window(host.unconfirmed, (sent) => link.tell({ sent }));
    this.#timer = setInterval(() => this.#beat(), BEAT_MS);
    link.tell();
    this.#heed(signal).catch(ignore);
    this.#makeRoom(signal).catch(ignore);
    onAbort(signal, () => queueMicrotask(() => void this.#end("peer_closed")));
  }

  on<Name extends keyof ConversationEvents>(event: Name, listener: (...args: ConversationEvents[Name]) => void): this {
    this.#emitterOf(event).on(event, listener as never);
    return this;
  }

  off<Name extends keyof ConversationEvents>(event: Name, listener: (...args: ConversationEvents[Name]) => void): this {
    this.#emitterOf(event).off(event, listener as never);
    return this;
  }

  #emitterOf(event: keyof ConversationEvents): ChannelEmitter {
    return event === "gap" ? this.#engine.context.events : this.#events;
  }

  send(content: string | Uint8Array | Envelope, options?: SendOptions): Promise<{ id: string }> {
    try {
      const envelope = checkContent(content);
      const { id, signal } = options ?? {};
      if (id !== undefined) checkLabel(id, "A message's id");
      if (this.#refusal) throw this.#refusal;
      throwIfAborted(signal);
      const { context, parts } = this.#engine;
      const cost = MESSAGE_OVERHEAD + envelope.payload.length + headerBytes(envelope.headers);
      return tracedSend(envelope, (trace) => {
        const start = async (): Promise<{ id: string }> => {
          if (context.obstacle) throw context.obstacle;
          return parts.outbox.send(envelope, id, trace, signal);
        };
        return this.#window.pass(cost, start, signal);
      });
    } catch (error) {
      return Promise.reject(error);
    }
  }

  messages(options?: CallOptions): AsyncIterable<Message> {
    return this.#engine.reader.messages(options?.signal);
  }

  async receive(options: ReceiveOptions = {}): Promise<Message[]> {
    const { reader, parts } = this.#engine;
    const spent = (): boolean => this.#closing !== undefined && this.#ended !== undefined && parts.inbox.waiting === 0;
    if (spent()) throw this.#refusal;
    // The agent knows nothing of a session that has ended, but must not leave a read of it waiting.
    const stop = onAbort(this.#agentSignal, () => void this.shut(false));
    try {
      return await reader.receive(options);
    } catch (error) {
      throw spent() ? this.#refusal : error;
    } finally {
      stop();
    }
  }

  /** How many records of one side have counted in this epoch. */
  #records(side: "own" | "peer"): number {
    const { group } = this.#engine.context.state.epoch;
    return group.expected(side === "own" ? group.ownIndex : Number(group.ownIndex === 0));
  }

  /** Applies the peer's signals until it ends the session, and then reads what it sent before. */
  async #heed(signal: AbortSignal): Promise<void> {
    await this.#link.until(({ granted, end }) => {
      this.#window.grant(granted);
      return end !== "";
    }, signal);
    this.#refusal ??= closedError(this.#peersReason, this.peer);
    await this.#engine.context.reachHead(signal);
    await this.#end(this.#peersReason);
  }

  get #peersReason(): Reason {
    return ["", "lost"].includes(this.#link.theirs.end) ? "peer_lost" : "peer_closed";
  }

  /** Grants by what is unread here, not by counting messages, so that repeats and gaps cannot leak the window away. */
  async #makeRoom(signal: AbortSignal): Promise<void> {
    const { context, parts } = this.#engine;
    for (let granted = 0; ; ) {
      await this.#link.until(({ sent }) => sent > granted, signal);
      const { sent } = this.#link.theirs;
      try {
        await context.reachHead(signal);
      } catch {
        await this.#link.heard.wait(signal);
        continue;
      }
      while (parts.inbox.heldBytes > MAX_UNREAD_BYTES) await context.host.unread.freed.wait(signal);
      granted = sent;
      this.#link.tell({ granted });
    }
  }

  /** The application has the session from now on. */
  claim(): this {
    this.#pair.claim();
    return this;
  }

  #beat(): void {
    const link = this.#link;
    if (this.#pair.hoards()) {
      const message = `The session with ${this.peer.name} was closed, as sessions hold over 512 MiB of unfinished messages.`;
      this.#refusal ??= new ConclaveError("closed", message);
      this.#engine.context.host.warn(new ConclaveError("overloaded", message));
      void this.#end("closed", "closed");
      return;
    }
    // On a slow link the peer's signals may queue behind its messages, which show as well that it lives.
    const signs = `${link.theirs.serial} ${this.#records("peer")}`;
    // Silence counts only while this side's own signals get through.
    if (signs !== this.#lastSigns) this.#silentBeats = 0;
    else if (link.stored > this.#lastStored) this.#silentBeats++;
    [this.#lastSigns, this.#lastStored] = [signs, link.stored];
    if (this.#silentBeats < MAX_SILENT_BEATS) link.tell();
    else void this.#end(this.#peersReason, "lost");
  }

  /** The relay is back. The peer may have been cut off too, so its time starts anew. */
  reconnected(): void {
    this.#silentBeats = 0;
    this.#link.tell();
  }

  #missed({ end, epoch, records }: Signal): boolean {
    const here = this.#engine.context.state.epoch.group.epoch;
    return end !== "" && (epoch > here || (epoch === here && records > this.#records("peer")));
  }

  /** `farewell`: what the peer is told, if anything. */
  #end(reason: Reason, farewell?: "closed" | "lost"): Promise<void> {
    if (this.#ended) return this.#ended;
    const { state, events } = this.#engine.context;
    const last = farewell && { end: farewell, epoch: state.epoch.group.epoch, records: this.#records("own") };
    this.#ended = this.#link.close(last).then(this.#onEnd);
    clearInterval(this.#timer);
    this.#refusal ??= closedError(reason, this.peer);
    this.#window.reject(this.#refusal);
    this.#pair.stop(this.#refusal);
    if (reason !== "closed" && this.#missed(this.#link.theirs)) events.announceGap("diverged");
    this.#events.emit("closed", reason);
    return this.#ended;
  }

  close(): Promise<void> {
    return this.shut(true);
  }

  /** `linger`: the relay may be in reach, so what is on its way and the farewell get a moment to arrive. */
  shut(linger: boolean): Promise<void> {
    this.#closing ??= (async () => {
      const { context, parts, reader } = this.#engine;
      const open = this.#refusal === undefined;
      this.#refusal ??= closedError("closed", this.peer);
      if (open && linger) this.#window.grant(Number.POSITIVE_INFINITY);
      await scoped({ signals: [context.signal], timeoutMs: open && linger ? LINGER_MS : 0 }, (signal) =>
        context.until(() => parts.outbox.unsettled === 0, signal),
      ).catch(ignore);
      const ended = this.#end("closed", linger ? "closed" : undefined);
      if (parts.inbox.waiting === 0) reader.close();
      await ended;
    })();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
