// The `Channel` that users hold.
import { throwIfAborted } from "../core/async.js";
import { EMPTY, equal } from "../core/bytes.js";
import type {
  CallOptions,
  Envelope,
  Member,
  Message,
  ReceiveOptions,
  Role,
  SendOptions,
} from "../core/conversation.js";
import { checkContent, checkLabel } from "../core/envelope.js";
import { ConclaveError } from "../core/errors.js";
import { TokenKind } from "../core/generated/channel.js";
import type { Moderator } from "../core/generated/roster.js";
import { generateKeyPair } from "../core/keys.js";
import { parseName } from "../core/names.js";
import { traced, tracedSend } from "../core/telemetry.js";
import { quoted } from "../core/text.js";
import { KEEP_UNHANDLED } from "../core/unhandled.js";
import type { Context } from "./context.js";
import type { Engine } from "./engine.js";
import { type Seat, tokenId } from "./roster.js";
import { MAX_TOKEN_USES } from "./roster-draft.js";
import { forbidden } from "./signed.js";
import { readToken, tokenLimits, writeToken } from "./token.js";
import type { Channel, ChannelEvents, Ending, InviteOptions } from "./types.js";

function checkRole(role: unknown): void {
  if (role !== "moderator" && role !== "member") {
    throw new ConclaveError("invalid_argument", 'A role is "moderator" or "member".');
  }
}

const engines = new WeakMap<Channel, Engine>();

/** The engine behind a channel, for the library's own use. */
export function engineOf(channel: Channel): Engine | undefined {
  return engines.get(channel);
}

export class LiveChannel implements Channel {
  readonly name: string;
  readonly id: string;
  readonly #engine: Engine;
  readonly #context: Context;

  constructor(engine: Engine) {
    this.#engine = engine;
    this.#context = engine.context;
    this.name = engine.context.state.roster.name;
    this.id = engine.context.state.roster.charter.channel;
    engines.set(this, engine);
  }

  get epoch(): number {
    return this.#context.state.epoch.group.epoch;
  }

  get fingerprint(): string {
    return this.#context.state.fingerprint;
  }

  get ended(): Ending | undefined {
    return this.#context.ending;
  }

  members(): Member[] {
    return this.#engine.parts.directory.members();
  }

  on<Name extends keyof ChannelEvents>(event: Name, listener: (...args: ChannelEvents[Name]) => void): this {
    this.#context.events.on(event, listener);
    return this;
  }

  off<Name extends keyof ChannelEvents>(event: Name, listener: (...args: ChannelEvents[Name]) => void): this {
    this.#context.events.off(event, listener);
    return this;
  }

  send(content: string | Uint8Array | Envelope, options?: SendOptions): Promise<{ id: string }> {
    try {
      const envelope = checkContent(content);
      const { id, signal } = options ?? {};
      if (id !== undefined) checkLabel(id, "A message's id");
      if (this.#context.obstacle) throw this.#context.obstacle;
      throwIfAborted(signal);
      return tracedSend(envelope, (trace) => this.#engine.parts.outbox.send(envelope, id, trace, signal));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  messages(options?: CallOptions): AsyncIterable<Message> {
    return this.#engine.reader.messages(options?.signal);
  }

  receive(options: ReceiveOptions = {}): Promise<Message[]> {
    return this.#engine.reader.receive(options);
  }

  [KEEP_UNHANDLED](): void {
    this.#engine.reader.keepUnhandled();
  }

  #call<T>(operation: string, options: CallOptions | undefined, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return traced(operation, () => this.#context.call(options?.signal, work));
  }

  /** For calls whose aim is met by an end of the seat, which otherwise makes a call reject. */
  async #unless(endings: Ending[], call: Promise<void>): Promise<void> {
    await call.catch((error) => {
      if (!endings.some((ending) => ending === this.#context.ending)) throw error;
    });
  }

  #asModerator(action: string): Moderator {
    const { state, host } = this.#context;
    const moderator = state.roster.charter.moderator(host.keys.publicKey);
    if (!moderator) throw forbidden(`Only a moderator of ${this.name} may ${action}. Ask a moderator.`);
    return moderator;
  }

  /** The seats that a name or an id stands for. With `trust`, several agents may share a name. */
  #matching(nameOrId: string): Seat[] {
    if (typeof nameOrId !== "string") throw new ConclaveError("invalid_argument", "Give a member's name or id.");
    const wanted = nameOrId.normalize("NFC");
    return [...this.#context.state.roster.seats.values()].filter(({ id, name }) => [id, name].includes(wanted));
  }

  #find(nameOrId: string): Seat[] {
    const seats = this.#matching(nameOrId);
    if (seats.length > 0) return seats;
    throw new ConclaveError("not_found", `${this.name} has no member ${quoted(nameOrId)}. Check its members.`);
  }

  #others(nameOrId: string, advice: string): Seat[] {
    const seats = this.#find(nameOrId).filter(({ id }) => id !== this.#context.host.id);
    if (seats.length === 0) throw new ConclaveError("invalid_argument", `That is this agent itself. ${advice}`);
    return seats;
  }

  invite(options: InviteOptions = {}): Promise<string> {
    return this.#call("invite", options, async (signal) => {
      const { state, host } = this.#context;
      const { maxUses = 1, ttlSeconds = 3600, role = "member", replace } = options;
      const limits = tokenLimits(maxUses, ttlSeconds);
      checkRole(role);
      if (limits.maxUses > MAX_TOKEN_USES) {
        throw new ConclaveError("invalid_argument", `A token admits at most ${MAX_TOKEN_USES} agents. Lower maxUses.`);
      }
      const name = options.name === undefined ? "" : parseName(options.name);
      if (!this.#context.isModerator || replace !== undefined) await this.#engine.current(signal);
      this.#asModerator("invite");
      const replaced = replace === undefined ? [] : this.#others(replace, "Another moderator must replace it.");
      if (replaced.length > 1)
        throw new ConclaveError("invalid_argument", "Several members have that name. Give an id.");

      const keys = generateKeyPair();
      await this.#engine.parts.committer.submit((draft) => {
        if (draft.roster.grants.has(tokenId(keys.publicKey))) return;
        const grant = {
          key: keys.publicKey,
          issuer: this.#asModerator("invite").seat,
          expiresAtMs: limits.expiresAtMs,
          maxUses: limits.maxUses || MAX_TOKEN_USES,
          moderator: role === "moderator",
          name,
          replace: replaced[0]?.seat ?? "",
        };
        draft.change({ $case: "grant", value: { ...grant, spent: [], revoked: false, extension: EMPTY } });
      }, signal);
      return writeToken({
        ...limits,
        kind: TokenKind.TOKEN_KIND_CHANNEL,
        privateKey: keys.privateKey,
        relay: host.address,
        name: this.name,
        door: Buffer.from(state.door.topic, "hex"),
        anchor: state.roster.charter.lastLink.hash,
        channel: Buffer.from(this.id, "hex"),
        service: "",
      });
    });
  }

  revoke(token: string, options?: CallOptions): Promise<void> {
    return this.#call("revoke", options, async (signal) => {
      const { id, channel } = readToken(token);
      if (!equal(channel, Buffer.from(this.id, "hex"))) {
        throw new ConclaveError("invalid_token", `The token is not one of ${this.name}. Revoke it where it was made.`);
      }
      await this.#engine.current(signal);
      await this.#engine.parts.committer.submit((draft) => {
        this.#asModerator("revoke tokens");
        if (draft.roster.grants.get(id)?.revoked === false) draft.change({ $case: "revoke", value: id });
      }, signal);
    });
  }

  add(names: string | string[], options: CallOptions & { timeoutMs?: number } = {}): Promise<void> {
    return this.#call("add", options, async (signal) => {
      if (!this.#context.isModerator) await this.#engine.current(signal);
      this.#asModerator("add members");
      await this.#context.host.add(this.id, names, { ...options, signal });
    });
  }

  /**
   * A member can keep this one from following the log, so its notice does not wait for a healing. A moderator's does:
   * it would disown what that moderator has signed meanwhile. Says whether a notice was sent.
   */
  async #oustUnhealed(nameOrId: string, signal: AbortSignal): Promise<boolean> {
    const { state } = this.#context;
    await this.#context.reachHead(signal);
    if (state.following || !this.#context.isModerator) return false;
    const { term } = this.#asModerator("remove members");
    const seats = this.#matching(nameOrId).filter((seat) => state.roster.roleOf(seat) === "member");
    await Promise.all(seats.map(({ seat }) => this.#engine.parts.notices.send(seat, term, signal)));
    return seats.length > 0;
  }

  remove(nameOrId: string, options?: CallOptions): Promise<void> {
    return this.#call("remove", options, async (signal) => {
      const { state } = this.#context;
      const ousted = await this.#oustUnhealed(nameOrId, signal);
      await this.#engine.current(signal);
      this.#asModerator("remove members");
      const done = ousted && this.#matching(nameOrId).every(({ id }) => id === this.#context.host.id);
      const seats = done ? [] : this.#others(nameOrId, "Leave the channel instead.").map(({ seat }) => seat);
      for (let left = seats; left.length > 0; left = seats.filter((seat) => state.roster.charter.seats.has(seat))) {
        const { term } = this.#asModerator("remove members");
        await Promise.all(left.map((seat) => this.#engine.parts.notices.send(seat, term, signal)));
        await this.#context.until(() => state.following, signal);
      }
      // The notice has ended the seat. The commit takes the keys from it.
      while (state.hasUnseatedLeaves)
        await this.#engine.parts.committer.submit((draft) => draft.renew(undefined), signal);
    });
  }

  setRole(nameOrId: string, role: Role, options?: CallOptions): Promise<void> {
    return this.#call("setRole", options, async (signal) => {
      checkRole(role);
      await this.#engine.current(signal);
      this.#asModerator("change roles");
      const { state, host } = this.#context;
      // This agent's own seat comes last, because it can change nothing once it has stepped down.
      const seats = this.#find(nameOrId).sort((a, b) => Number(a.id === host.id) - Number(b.id === host.id));
      for (const seat of seats) {
        await this.#engine.parts.committer.submit((draft) => {
          if (draft.empty && state.roster.charter.seats.has(seat.seat) && state.roster.roleOf(seat) === role) return;
          this.#asModerator("change roles");
          draft.change({ $case: role === "moderator" ? "promote" : "demote", value: seat.seat });
        }, signal);
      }
    });
  }

  rotate(options?: CallOptions): Promise<void> {
    return this.#call("rotate", options, async (signal) => {
      const proof = await this.#context.host.prove(signal);
      await this.#engine.parts.committer.submit((draft) => draft.renew(proof), signal);
    });
  }

  sync(options?: CallOptions): Promise<void> {
    const call = this.#call("sync", options, (signal) => this.#engine.sync(signal));
    return this.#unless(["left", "removed", "deleted"], call);
  }

  /** Lets the sends from before the call go first, unless this member cannot send. */
  async #afterSends(signal: AbortSignal): Promise<void> {
    const { state } = this.#context;
    await this.#context.reachHead(signal);
    await this.#context.until(() => this.#engine.parts.outbox.unsettled === 0 || !state.following, signal);
  }

  leave(options?: CallOptions): Promise<void> {
    const call = this.#call("leave", options, async (signal) => {
      const { state, host } = this.#context;
      const { notices, committer } = this.#engine.parts;
      await this.#afterSends(signal);
      const { seat, since } = state.roster.seats.get(host.id) as Seat;
      for (;;) {
        const { moderators, seats } = state.roster.charter;
        if (seats.size > 1 && moderators.every((moderator) => moderator.seat === seat)) {
          throw forbidden(`The last moderator cannot leave ${this.name}. Appoint another, or delete the channel.`);
        }
        await notices.leave(seat, since, () => committer.busy, signal);
        if (this.#context.ending) return;
      }
    });
    return this.#unless(["left", "removed", "deleted"], call);
  }

  delete(options?: CallOptions): Promise<void> {
    const call = this.#call("delete", options, async (signal) => {
      await this.#afterSends(signal);
      await this.#engine.current(signal);
      while (!this.#context.ending) {
        await this.#engine.parts.notices.send("", this.#asModerator("delete it").term, signal);
      }
    });
    return this.#unless(["deleted"], call);
  }
}
