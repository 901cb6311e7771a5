// The objects that users hold. Adapters tell a group from a session by its methods, so each has only its own.
import { scoped } from "../core/async.js";
import type { CallOptions, Envelope, Member, Message, ReceiveOptions, SendOptions } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { parseName } from "../core/names.js";
import { quoted } from "../core/text.js";
import { Moderator } from "./moderator.js";
import type { Session } from "./session.js";
import { checkTimeout, DEFAULT_TIMEOUT_MS } from "./settings.js";
import type { SlimGroup, SlimGroupEvents, SlimSession, SlimWaitOptions } from "./types.js";

const CLOSE_MS = 10_000;

type Listener<Name extends keyof SlimGroupEvents> = (...args: SlimGroupEvents[Name]) => void;

/** Invites one name, and explains a timeout. */
export function invite(moderator: Moderator, name: string, options: SlimWaitOptions): Promise<void> {
  const timeoutMs = checkTimeout(options.timeoutMs ?? DEFAULT_TIMEOUT_MS);
  const onTimeout = (): ConclaveError => {
    const advice =
      "It must be online, accept, and have the same kind of identity with the same secret or trusted keys.";
    return new ConclaveError("timeout", `${quoted(name)} did not join within ${timeoutMs} ms. ${advice}`);
  };
  const signals = [options.signal, moderator.lifetime];
  return scoped({ signals, timeoutMs, onTimeout }, (signal) => moderator.add(name, signal));
}

class ConversationHandle {
  readonly #session: Session;
  readonly #agentClosed: AbortSignal;

  constructor(session: Session, agentClosed: AbortSignal) {
    this.#session = session;
    this.#agentClosed = agentClosed;
  }

  on<Name extends keyof SlimGroupEvents>(event: Name, listener: Listener<Name>): this {
    this.#session.on(event, listener);
    return this;
  }

  off<Name extends keyof SlimGroupEvents>(event: Name, listener: Listener<Name>): this {
    this.#session.off(event, listener);
    return this;
  }

  send(content: string | Uint8Array | Envelope, options: SendOptions = {}): Promise<{ id: string }> {
    return this.#session.send(content, options);
  }

  messages({ signal }: CallOptions = {}): AsyncIterable<Message> {
    return this.#session.traffic.inbox.read(signal);
  }

  receive(options: ReceiveOptions = {}): Promise<Message[]> {
    return this.#session.traffic.inbox.receive(options, this.#agentClosed);
  }
}

export class GroupHandle extends ConversationHandle implements SlimGroup {
  readonly name: string;
  readonly id: string;
  readonly #session: Session;

  constructor(session: Session, name: string, agentClosed: AbortSignal) {
    super(session, agentClosed);
    this.#session = session;
    this.name = name;
    this.id = `${session.moderatorId.slice(0, 24)}${session.settings.sessionId.toString(16).padStart(8, "0")}`;
  }

  get epoch(): number {
    return this.#session.settings.encrypted ? Number(this.#session.epoch) : 0;
  }

  members(): Member[] {
    return this.#session.roster.members();
  }

  async add(names: string | string[], options: SlimWaitOptions = {}): Promise<void> {
    const moderator = this.#moderator("add members");
    const wanted = new Set([names].flat().map((name) => parseName(name)));
    const outcomes = await Promise.allSettled([...wanted].map((name) => invite(moderator, name, options)));
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }

  async remove(nameOrId: string, { signal }: CallOptions = {}): Promise<void> {
    const moderator = this.#moderator("remove members");
    const wanted = String(nameOrId).normalize("NFC");
    const peer = moderator.roster.peers().find(({ address, id }) => address.name === wanted || id === wanted);
    if (!peer) throw new ConclaveError("not_found", `The group has no participant ${quoted(wanted)}. See members().`);
    await scoped({ signals: [signal] }, () => moderator.remove(peer));
  }

  async leave({ signal }: CallOptions = {}): Promise<void> {
    this.#session.checkOpen();
    if (this.#session instanceof Moderator) {
      throw new ConclaveError("not_permitted", "A SLIM group's moderator cannot leave. Delete the group instead.");
    }
    await this.#session.depart("left", { signal });
  }

  async delete({ signal }: CallOptions = {}): Promise<void> {
    await this.#moderator("delete it").depart("deleted", { signal });
  }

  #moderator(action: string): Moderator {
    this.#session.checkOpen();
    if (this.#session instanceof Moderator) return this.#session;
    throw new ConclaveError("not_permitted", `Only the group's moderator may ${action}.`);
  }
}

export class SessionHandle extends ConversationHandle implements SlimSession {
  readonly peer: Member;
  readonly #session: Session;

  constructor(session: Session, peer: Member, agentClosed: AbortSignal) {
    super(session, agentClosed);
    this.#session = session;
    this.peer = peer;
  }

  close(): Promise<void> {
    return this.#session.depart("closed", { timeoutMs: CLOSE_MS });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
