// Join requests: invitations to groups, which wait for the application, and dials, which go to the listener.
import { ignore, throwIfAborted } from "../core/async.js";
import type { CallOptions, Member } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { checkPattern, matchesPattern } from "../core/patterns.js";
import { readAddress } from "./address.js";
import { Feed } from "./collections.js";
import { type CommandOf, type ControlFrame, type Endpoint, NACK, refusal } from "./endpoint.js";
import { SessionType } from "./generated/dataplane.js";
import { memberOf } from "./roster.js";
import { DEFAULT_RETRY, RETRY_LIMITS, type Settings } from "./settings.js";
import type {
  SlimGroup,
  SlimInvitation,
  SlimListener,
  SlimListenOptions,
  SlimSession,
  SlimWaitOptions,
} from "./types.js";

/** Of invitations and of dials that wait for the application. */
const MAX_WAITING = 256;

export interface ReceptionHost {
  readonly endpoint: Endpoint;
  readonly allowPlaintext: boolean;
  joinGroup(settings: Settings, request: ControlFrame, options: SlimWaitOptions): Promise<SlimGroup>;
  joinSession(settings: Settings, request: ControlFrame): Promise<SlimSession>;
}

interface Pending {
  /** The moderator's latest request. An answer must bear its id. */
  request: ControlFrame;
  /** When the moderator will have stopped waiting, unless it asks again. */
  staleAt: number;
  declined?: boolean;
}

type Allow = (peer: Member) => boolean | Promise<boolean>;

const clamp = (value: number, min: number, max: number): number => Math.min(max, Math.max(min, value));

function settingsOf(frame: ControlFrame, request: CommandOf<"joinRequest">): Settings {
  const { timerSettings: timers, mlsSettings } = request;
  const [data, control] = [readAddress(request.channel), readAddress(request.control)];
  const group = frame.sessionType === SessionType.MULTICAST && data && control ? { data, control } : undefined;
  if (frame.sessionType !== SessionType.POINT_TO_POINT && (!group || group.data.name !== group.control.name)) {
    throw refusal("invalid_argument", frame.source.name, "it invites to a group without a valid name");
  }
  const retry = timers && {
    intervalMs: clamp(timers.timeout, RETRY_LIMITS.minIntervalMs, RETRY_LIMITS.maxIntervalMs),
    maxRetries: Math.min(timers.maxRetries, RETRY_LIMITS.maxRetries),
  };
  return {
    sessionId: frame.sessionId,
    group,
    retry: retry ?? DEFAULT_RETRY,
    reliable: !!retry,
    encrypted: !!mlsSettings,
  };
}

function allowOf(allow: SlimListenOptions["allow"]): Allow {
  if (allow === undefined) return () => true;
  if (typeof allow === "function") return allow;
  if (!Array.isArray(allow))
    throw new ConclaveError("invalid_argument", "allow must be a list of patterns or a function.");
  const patterns = allow.map((pattern) => checkPattern(pattern));
  return ({ name, verified }) => verified && patterns.some((pattern) => matchesPattern(pattern, name));
}

export class Reception {
  readonly invitations = new Feed<SlimInvitation>();
  readonly #host: ReceptionHost;
  /** By moderator and session. */
  readonly #pending = new Map<string, Pending>();
  #listener: { sessions: Feed<SlimSession>; allow: Allow; close(): Promise<void> } | undefined;

  constructor(host: ReceptionHost) {
    this.#host = host;
  }

  listen({ allow, signal }: SlimListenOptions): SlimListener {
    throwIfAborted(signal);
    if (this.#listener)
      throw new ConclaveError("name_taken", "This agent is listening already. Close that listener first.");
    const sessions = new Feed<SlimSession>();
    const close = async (): Promise<void> => {
      if (this.#listener?.sessions === sessions) this.#listener = undefined;
      const untaken = [...sessions.drain()];
      sessions.end();
      await Promise.all(untaken.map((session) => session.close()));
    };
    this.#listener = { sessions, allow: allowOf(allow), close };
    return { close, [Symbol.asyncDispose]: close, [Symbol.asyncIterator]: () => sessions.read() };
  }

  /** Throws the reason for refusing the request. */
  receive(request: ControlFrame, payload: CommandOf<"joinRequest">): void {
    const { endpoint, allowPlaintext } = this.#host;
    const settings = settingsOf(request, payload);
    if (!settings.encrypted && !allowPlaintext) {
      void endpoint.reply(request, NACK);
      if (request.repeated) return;
      throw refusal(
        "not_permitted",
        request.source.name,
        "its session has no MLS, and insecureAllowPlaintext is not set",
      );
    }
    const now = performance.now();
    for (const [key, { staleAt }] of this.#pending) if (staleAt < now) this.#pending.delete(key);
    const key = `${request.signer.id}/${request.sessionId}`;
    const staleAt = now + Math.max(10_000, settings.retry.intervalMs * 3);
    const known = this.#pending.get(key);
    if (known && (request.repeated || !known.declined)) {
      Object.assign(known, { request, staleAt });
      if (known.declined) void endpoint.reply(request, NACK);
      return;
    }
    const queue = settings.group ? this.invitations : this.#listener?.sessions;
    // The moderator asks again, so one who comes before there is a listener or room is served then.
    if (!queue || queue.length >= MAX_WAITING || this.#pending.size >= MAX_WAITING) return;
    const pending = { request, staleAt };
    this.#pending.set(key, pending);
    const from = memberOf(request.source.name, request.signer, true);
    const forget = (): void => void this.#pending.delete(key);
    if (settings.group)
      this.invitations.push(this.#invitation(settings.group.data.name, from, settings, pending, forget));
    else this.#answerDial(from, settings, pending, forget).catch(ignore);
  }

  async close(): Promise<void> {
    for (const _ of this.invitations.drain());
    this.invitations.end();
    await this.#listener?.close();
  }

  #decline(pending: Pending): Promise<void> {
    pending.declined = true;
    return this.#host.endpoint.reply(pending.request, NACK);
  }

  #invitation(channel: string, from: Member, settings: Settings, pending: Pending, forget: () => void): SlimInvitation {
    let accepted: Promise<SlimGroup> | undefined;
    return {
      channel,
      from,
      accept: async (options = {}): Promise<SlimGroup> => {
        if (pending.declined) throw new ConclaveError("declined", "The invitation was declined. Ask for another.");
        accepted ??= this.#host.joinGroup(settings, pending.request, options).finally(forget);
        return accepted;
      },
      decline: async ({ signal }: CallOptions = {}): Promise<void> => {
        throwIfAborted(signal);
        if (accepted)
          throw new ConclaveError("invalid_argument", "The invitation was accepted. Leave the group instead.");
        await this.#decline(pending);
      },
    };
  }

  async #answerDial(from: Member, settings: Settings, pending: Pending, forget: () => void): Promise<void> {
    const listener = this.#listener;
    let allowed = false;
    try {
      allowed = (await listener?.allow(from)) === true;
    } catch (cause) {
      this.#host.endpoint.warn(
        new ConclaveError("not_permitted", "A dial was declined because `allow` threw.", { cause }),
      );
    }
    if (!listener || !allowed) return this.#decline(pending);
    const session = await this.#host.joinSession(settings, pending.request).finally(forget);
    if (this.#listener === listener) listener.sessions.push(session);
    else await session.close();
  }
}
