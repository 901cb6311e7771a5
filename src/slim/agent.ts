import { randomInt } from "node:crypto";
import { nextTurn, onAbort, scoped, throwIfAborted } from "../core/async.js";
import type { CallOptions, Member } from "../core/conversation.js";
import { checkLabel } from "../core/envelope.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { Emitter } from "../core/events.js";
import { generateKeyPair, type KeyPair } from "../core/keys.js";
import { parseName } from "../core/names.js";
import { quoted } from "../core/text.js";
import { freshAddress } from "./address.js";
import { parseNode } from "./connection.js";
import { ACK, type ControlFrame, type DataFrame, Endpoint, LEAVE_REPLY, refusal } from "./endpoint.js";
import type { Publish } from "./generated/dataplane.js";
import { GroupHandle, invite, SessionHandle } from "./handles.js";
import { Link } from "./link.js";
import { Moderator } from "./moderator.js";
import { Participant } from "./participant.js";
import { Reception } from "./reception.js";
import type { Session, SessionHost } from "./session.js";
import {
  checkTimeout,
  DEFAULT_RETRY,
  DEFAULT_TIMEOUT_MS,
  RETRY_LIMITS,
  type Retry,
  type Settings,
  wholeNumber,
} from "./settings.js";
import { type Claims, freshSubject, sharedSecretTokens, type Tokens } from "./tokens.js";
import type {
  SlimAgent,
  SlimAgentEvents,
  SlimAgentOptions,
  SlimGroup,
  SlimIdentity,
  SlimInvitation,
  SlimJwt,
  SlimListener,
  SlimListenOptions,
  SlimSession,
  SlimWaitOptions,
} from "./types.js";

const MAX_SESSIONS = 10_000;
const FAREWELL_MS = 2000;

class Agent extends Emitter<SlimAgentEvents> implements SlimAgent {
  readonly name: string;
  readonly id: string;
  readonly #endpoint: Endpoint;
  readonly #host: SessionHost;
  readonly #retry: Retry;
  readonly #reception: Reception;
  /** By session id alone, which is all that a data message says of its session. */
  readonly #sessions = new Map<number, Session>();
  readonly #groups = new Set<SlimGroup>();
  readonly #closed = new AbortController();
  #closing: Promise<void> | undefined;

  constructor(options: SlimAgentOptions, name: string, keys: KeyPair, tokens: Tokens) {
    super();
    const { retryIntervalMs = DEFAULT_RETRY.intervalMs, maxRetries = DEFAULT_RETRY.maxRetries } = options;
    this.#retry = {
      intervalMs: wholeNumber(
        retryIntervalMs,
        "retryIntervalMs",
        RETRY_LIMITS.minIntervalMs,
        RETRY_LIMITS.maxIntervalMs,
      ),
      maxRetries: wholeNumber(maxRetries, "maxRetries", 1, RETRY_LIMITS.maxRetries),
    };
    const address = freshAddress(name);
    const warn = (warning: ConclaveError): void => void this.emit("warning", warning);
    const link = new Link(parseNode(options.node, options.tls), address, {
      publish: (publish, metadata) => this.#receive(publish, metadata),
      status: (status) => {
        if (status === "connected") for (const session of this.#sessions.values()) session.reconnected();
        this.emit("status", status);
      },
      warning: warn,
    });
    const endpoint = new Endpoint({ address, keys, tokens, link, warn });
    this.name = name;
    this.id = endpoint.id;
    this.#endpoint = endpoint;
    this.#host = { endpoint, protocol: checkLabel(options.protocol ?? "slim", "protocol") };
    this.#reception = new Reception({
      endpoint,
      allowPlaintext: options.insecureAllowPlaintext === true,
      joinGroup: async (...args) => this.#asGroup(await this.#join(...args)),
      joinSession: async (...args) => this.#asSession(await this.#join(...args, {})),
    });
  }

  connect({ connectTimeoutMs = 10_000, signal }: SlimAgentOptions): Promise<void> {
    return this.#endpoint.link.open(checkTimeout(connectTimeoutMs, "connectTimeoutMs"), signal);
  }

  async create(given: string, { signal }: CallOptions = {}): Promise<SlimGroup> {
    const name = parseName(given, "group's name");
    throwIfAborted(signal);
    const moderator = await this.#moderate({ data: freshAddress(name), control: freshAddress(name) });
    if (!this.channels().some((group) => group.name === name)) return this.#asGroup(moderator);
    moderator.end("closed");
    throw new ConclaveError("name_taken", `This agent is in a group called ${quoted(name)}. Choose another name.`);
  }

  channels(): SlimGroup[] {
    return [...this.#groups];
  }

  channel(nameOrId: string): SlimGroup | undefined {
    const wanted = String(nameOrId).normalize("NFC");
    const [group, another] = this.channels().filter(({ name, id }) => name === wanted || id === wanted);
    if (!another) return group;
    throw new ConclaveError("invalid_argument", `Several groups are called ${quoted(wanted)}. Give the id of one.`);
  }

  invitations({ signal }: CallOptions = {}): AsyncIterable<SlimInvitation> {
    return this.#reception.invitations.read(signal);
  }

  async listen(options: SlimListenOptions = {}): Promise<SlimListener> {
    throwIfAborted(this.#closed.signal);
    return this.#reception.listen(options);
  }

  async dial(given: string, options: SlimWaitOptions = {}): Promise<SlimSession> {
    const name = parseName(given);
    const moderator = await this.#moderate(undefined);
    try {
      await invite(moderator, name, options);
      return this.#asSession(moderator);
    } catch (error) {
      moderator.end("closed");
      throw error;
    }
  }

  close(): Promise<void> {
    this.#closing ??= this.#shutDown();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** The keys end with the process, so a seat that was kept could never be used again. */
  async #shutDown(): Promise<void> {
    const { link } = this.#endpoint;
    this.#closed.abort(new ConclaveError("closed", "The SLIM agent is closed."));
    const limits = { timeoutMs: link.connected ? FAREWELL_MS : 0 };
    const farewells = [...this.#sessions.values()].map((session) => session.depart("closed", limits));
    await Promise.all([...farewells, this.#reception.close()]);
    await this.#endpoint.flushed();
    await nextTurn();
    await link.close();
    this.emit("status", "closed");
  }

  /** Ends the session if there is no place for it. */
  #register<Kind extends Session>(session: Kind): Kind {
    const { sessionId } = session.settings;
    if (this.#closed.signal.aborted || this.#sessions.has(sessionId) || this.#sessions.size >= MAX_SESSIONS) {
      session.end("closed");
      throwIfAborted(this.#closed.signal);
      throw new ConclaveError("overloaded", `The session's id is in use, or ${MAX_SESSIONS} are open. Try again.`);
    }
    this.#sessions.set(sessionId, session);
    onAbort(session.lifetime, () => this.#sessions.delete(sessionId));
    return session;
  }

  async #moderate(group: Settings["group"]): Promise<Moderator> {
    const settings = {
      sessionId: randomInt(1, 2 ** 32 - 1001),
      group,
      retry: this.#retry,
      reliable: true,
      encrypted: true,
    };
    return this.#register(await Moderator.start(this.#host, settings));
  }

  async #join(settings: Settings, request: ControlFrame, options: SlimWaitOptions): Promise<Participant> {
    const timeoutMs = checkTimeout(options.timeoutMs ?? DEFAULT_TIMEOUT_MS);
    const participant = this.#register(new Participant(this.#host, settings, request));
    const onTimeout = (): ConclaveError =>
      new ConclaveError(
        "timeout",
        `${quoted(request.source.name)} no longer answers. Ask it to invite this agent again.`,
      );
    try {
      const signals = [options.signal, participant.lifetime];
      await scoped({ signals, timeoutMs, onTimeout }, (signal) => participant.join(signal));
      return participant;
    } catch (error) {
      participant.end("closed");
      throw error;
    }
  }

  #asGroup(session: Session): SlimGroup {
    const group = new GroupHandle(session, session.settings.group?.data.name as string, this.#closed.signal);
    this.#groups.add(group);
    onAbort(session.lifetime, () => this.#groups.delete(group));
    this.emit("channel", group);
    return group;
  }

  #asSession(session: Session): SlimSession {
    const peer = session.roster.members().find(({ id }) => id !== this.id) as Member;
    return new SessionHandle(session, peer, this.#closed.signal);
  }

  async #receive(publish: Publish, metadata: Record<string, string>): Promise<void> {
    try {
      await this.#dispatch(await this.#endpoint.read(publish, metadata));
    } catch (error) {
      this.emit("warning", asConclaveError(error, "invalid_argument", "A malformed SLIM message was skipped."));
    }
  }

  async #dispatch(frame: DataFrame | ControlFrame): Promise<void> {
    const session = this.#sessions.get(frame.sessionId);
    if (!("command" in frame)) return session?.receive(frame);
    const { command } = frame;
    const open = frame.destination === this.name && !this.#closed.signal.aborted;
    if (command.$case === "discoveryRequest") {
      if (open) void this.#endpoint.reply(frame, { $case: "discoveryReply", value: {} });
    } else if (command.$case === "joinRequest") {
      if (!open) return;
      if (session && session.moderatorId !== frame.signer.id) {
        throw refusal("not_permitted", frame.source.name, "its session's id is in use");
      }
      if (session && (frame.repeated || session.roster.members().length === 0)) return session.receive(frame);
      // A moderator invites a member anew only after removing it.
      session?.end("removed");
      this.#reception.receive(frame, command.value);
    } else if (session) {
      await session.receive(frame);
    } else if (command.$case === "leaveRequest" || command.$case === "groupClose") {
      // The session has ended here already, but the sender waits to hear so.
      void this.#endpoint.reply(frame, command.$case === "groupClose" ? ACK : LEAVE_REPLY);
    }
  }
}

async function tokensOf(identity: SlimIdentity, own: Claims): Promise<Tokens> {
  const { sharedSecret, jwt } = (identity ?? {}) as { sharedSecret?: string; jwt?: SlimJwt };
  if (sharedSecret !== undefined && jwt === undefined) return sharedSecretTokens(sharedSecret, own);
  if (jwt && sharedSecret === undefined) return (await import("./jwt.js")).jwtTokens(jwt, own);
  throw new ConclaveError("invalid_argument", "identity must be either { sharedSecret } or { jwt }.");
}

/**
 * Connects to a SLIM 2 node as a client with a fresh key. Rejects with `invalid_argument`, `aborted`, or with
 * `unavailable` if the node is not reached within `connectTimeoutMs`.
 */
export async function createSlimAgent(options: SlimAgentOptions): Promise<SlimAgent> {
  const name = parseName(options?.name);
  const keys = generateKeyPair();
  const tokens = await tokensOf(options.identity, { subject: freshSubject(name), publicKey: keys.publicKey });
  const agent = new Agent(options, name, keys, tokens);
  await agent.connect(options);
  return agent;
}
