// A channel that had ended before this run, and whose last messages can still be read.
import { ignore, nextTurn } from "../core/async.js";
import { encode, parseStored } from "../core/codec.js";
import type { CallOptions, Gap, Member, Message, ReceiveOptions } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { SignedRoster } from "../core/generated/roster.js";
import { StoredEnding } from "../core/generated/stored.js";
import { KEEP_UNHANDLED } from "../core/unhandled.js";
import { ChannelEmitter, warnOfListener } from "./emitter.js";
import type { Host } from "./host.js";
import { Inbox } from "./inbox.js";
import { Reader } from "./reader.js";
import { Roster } from "./roster.js";
import type { Rows } from "./rows.js";
import type { Channel, ChannelEvents, Ending } from "./types.js";

/** What calls reject with once the seat has ended. */
export function endedError(ending: Ending, channel: string): ConclaveError {
  const why = { left: "has left", removed: "was removed from", deleted: "was a member of the deleted channel" }[ending];
  return new ConclaveError("closed", `This agent ${why} ${channel}.`);
}

export class EndedChannel implements Channel {
  readonly name: string;
  readonly id: string;
  readonly epoch: number;
  readonly fingerprint: string;
  readonly ended: Ending;
  readonly #roster: Roster;
  readonly #events: ChannelEmitter;
  readonly #reader: Reader;

  private constructor(stored: StoredEnding, roster: Roster, reader: Reader, events: ChannelEmitter) {
    this.name = roster.name;
    this.id = roster.charter.channel;
    this.epoch = stored.epoch;
    this.fingerprint = stored.fingerprint;
    this.ended = stored.reason as Ending;
    this.#roster = roster;
    this.#reader = reader;
    this.#events = events;
  }

  /** `key` holds the `StoredEnding`. Listeners get a turn, and then hear of an unheard gap and of the end. */
  static load(host: Host, rows: Rows, key: string): { channel: Channel; inbox: Inbox; reader: Reader } {
    const stored = parseStored(StoredEnding, host.store.get(key));
    const roster = Roster.read(parseStored(SignedRoster, rows.get("roster")));
    const ending = stored.reason as Ending;
    const warn = (what: string, cause: unknown): void =>
      host.warn(new ConclaveError("storage", `${what} in ${roster.name}.`, { cause }));
    const inbox = new Inbox({ host, state: { rows }, warn, later: (effect) => effect() });
    const reader = new Reader({ ending, signal: AbortSignal.abort(endedError(ending, roster.name)) }, inbox);
    const tellGap = (): void => {
      if (stored.gap === "" || !events.announceGap(stored.gap as Gap["reason"])) return;
      stored.gap = "";
      if (host.store.get(key)) host.store.write([[key, encode(StoredEnding, stored)]]);
    };
    const events = new ChannelEmitter(warnOfListener(host), () => void Promise.resolve().then(tellGap).catch(ignore));
    void nextTurn().then(() => events.emit("closed", ending));
    return { channel: new EndedChannel(stored, roster, reader, events), inbox, reader };
  }

  /** The proofs went with the keys, so no name is verified. */
  members(): Member[] {
    return [...this.#roster.seats.values()].map((seat) => {
      return { name: seat.name, id: seat.id, role: this.#roster.roleOf(seat), verified: false, groups: [] };
    });
  }

  on<Name extends keyof ChannelEvents>(event: Name, listener: (...args: ChannelEvents[Name]) => void): this {
    this.#events.on(event, listener);
    return this;
  }

  off<Name extends keyof ChannelEvents>(event: Name, listener: (...args: ChannelEvents[Name]) => void): this {
    this.#events.off(event, listener);
    return this;
  }

  messages(options?: CallOptions): AsyncIterable<Message> {
    return this.#reader.messages(options?.signal);
  }

  receive(options: ReceiveOptions = {}): Promise<Message[]> {
    return this.#reader.receive(options);
  }

  [KEEP_UNHANDLED](): void {
    this.#reader.keepUnhandled();
  }

  readonly #refuse = (): Promise<never> => Promise.reject(endedError(this.ended, this.name));
  readonly send = this.#refuse;
  readonly invite = this.#refuse;
  readonly revoke = this.#refuse;
  readonly add = this.#refuse;
  readonly remove = this.#refuse;
  readonly setRole = this.#refuse;
  readonly rotate = this.#refuse;

  async sync(): Promise<void> {}

  async leave(): Promise<void> {}

  async delete(): Promise<void> {
    if (this.ended !== "deleted") await this.#refuse();
  }
}
