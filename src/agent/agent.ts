// The `Agent` that users hold.

import { ChannelSet } from "../channel/channel-set.js";
import { Budget, type Host } from "../channel/host.js";
import { readToken, type Token } from "../channel/token.js";
import type { Channel } from "../channel/types.js";
import { scoped } from "../core/async.js";
import type { CallOptions } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { Emitter } from "../core/events.js";
import { type KeyPair, keyId } from "../core/keys.js";
import { MAX_UNCONFIRMED_BYTES, MAX_UNREAD_BYTES } from "../core/limits.js";
import { parseName } from "../core/names.js";
import { count, traced } from "../core/telemetry.js";
import type { Identity, Verifier } from "../identity/types.js";
import { Exchange } from "../session/exchange.js";
import { Sessions } from "../session/sessions.js";
import type { DialOptions, Listener, ListenOptions, Session } from "../session/types.js";
import type { Store } from "../store/store.js";
import type { Connection } from "../transport/log.js";
import { Inviter } from "./inviter.js";
import { Mailbox } from "./mailbox.js";
import { prover } from "./trust.js";
import type { Agent, AgentEvents, CreateOptions, Invitation, JoinOptions } from "./types.js";

interface AgentParts {
  readonly name: string;
  readonly keys: KeyPair;
  readonly store: Store;
  readonly connection: Connection;
  readonly identity: Identity | undefined;
  readonly trust: Verifier | undefined;
  readonly rotateAfterMs: number;
}

export function checkDuration(value: unknown, option: string): number {
  if (typeof value === "number" && value > 0) return value;
  throw new ConclaveError("invalid_argument", `${option} must be a number above 0.`);
}

export class LiveAgent extends Emitter<AgentEvents> implements Agent {
  readonly name: string;
  readonly id: string;
  readonly #host: Host;
  readonly #connection: Connection;
  readonly #channels: ChannelSet;
  readonly #sessions: Sessions;
  readonly #inviter: Inviter;
  /** Only an agent with an identity can be invited by name. */
  readonly #mailbox: Mailbox | undefined;
  #closing: Promise<void> | undefined;

  private constructor({ name, keys, store, connection, identity, trust, rotateAfterMs }: AgentParts) {
    super();
    this.name = name;
    this.id = keyId(keys.publicKey);
    this.#connection = connection;
    this.#host = {
      name,
      id: this.id,
      keys,
      log: connection,
      address: connection.address,
      store,
      trust,
      rotateAfterMs,
      unconfirmed: new Budget(MAX_UNCONFIRMED_BYTES),
      unread: new Budget(MAX_UNREAD_BYTES),
      prove: prover(identity, { name, id: this.id, publicKey: keys.publicKey }),
      admits: (joiner) => trust === undefined || joiner.verified,
      add: (channelId, names, { timeoutMs = 60_000, signal }) =>
        this.#inviter.add(
          this.#channels.byId(channelId) as Channel,
          names,
          checkDuration(timeoutMs, "timeoutMs"),
          signal,
        ),
      warn: (warning) => {
        count("warning");
        this.emit("warning", warning);
      },
    };
    this.#channels = new ChannelSet(this.#host, (channel) => this.emit("channel", channel));
    this.#inviter = new Inviter(this.#host);
    this.#mailbox = identity && new Mailbox(this.#host, this);
    const connected = (): boolean => connection.status === "connected";
    this.#sessions = new Sessions(new Exchange(this.#host, identity !== undefined, connected));
    connection.on("status", (status) => {
      if (status === "connected") {
        this.#sessions.reconnected();
        this.#mailbox?.reconnected();
      }
      if (status === "reconnecting") count("reconnect");
      this.emit("status", status);
    });
  }

  static async open(parts: AgentParts, signal: AbortSignal | undefined): Promise<Agent> {
    const agent = new LiveAgent(parts);
    // Nothing may wait after the channels have started, or their first events would have no listeners.
    await agent.#mailbox?.announce(signal);
    await agent.#channels.load();
    agent.#mailbox?.start();
    return agent;
  }

  /** A listener that throws is reported, and cannot end the process. */
  protected override listenerFailed(cause: unknown, event: keyof AgentEvents): void {
    if (event !== "warning")
      this.#host.warn(new ConclaveError("invalid_argument", "An event listener threw.", { cause }));
  }

  #checkOpen(): void {
    if (this.#closing) throw new ConclaveError("closed", "The agent is closed.");
  }

  create(name: string, { receive = true, signal }: CreateOptions = {}): Promise<Channel> {
    return traced("create", async () => {
      this.#checkOpen();
      return this.#channels.create(parseName(name, "channel name"), receive, signal);
    });
  }

  join(pasted: string, { receive = true, timeoutMs = 60_000, signal }: JoinOptions = {}): Promise<Channel> {
    return traced("join", async () => {
      this.#checkOpen();
      const token = readToken(pasted);
      const onTimeout = (): ConclaveError => this.#joinTimeout(token, timeoutMs);
      const limits = { signals: [signal], timeoutMs: checkDuration(timeoutMs, "timeoutMs"), onTimeout };
      return scoped(limits, (inner) => this.#channels.join(token, receive, inner));
    });
  }

  #joinTimeout({ name, relay }: Token, timeoutMs: number): ConclaveError {
    const { address, status } = this.#connection;
    let advice = "The request is stored, and a moderator will admit this agent when it is next online.";
    if (status !== "connected") advice = `The relay at ${address} is out of reach.`;
    else if (relay !== address) advice += ` Check the relay: this agent uses ${address}, and the token names ${relay}.`;
    return new ConclaveError("timeout", `No moderator of ${name} answered within ${timeoutMs} ms. ${advice}`);
  }

  channels(): Channel[] {
    return this.#channels.list();
  }

  channel(nameOrId: string): Channel | undefined {
    const wanted = String(nameOrId).normalize("NFC");
    const [first, second] = this.channels().filter(({ id, name }) => id === wanted || name === wanted);
    if (second && !second.ended)
      throw new ConclaveError("invalid_argument", `Several channels are called ${wanted}. Give an id.`);
    return first;
  }

  invitations({ signal }: CallOptions = {}): AsyncIterable<Invitation> {
    this.#checkOpen();
    if (this.#mailbox && this.#host.trust) return this.#mailbox.invitations(signal);
    throw new ConclaveError(
      "invalid_argument",
      "Invitations by name need identity and trust. Set both, or use a token.",
    );
  }

  listen(options: ListenOptions = {}): Promise<Listener> {
    return traced("listen", async () => {
      this.#checkOpen();
      return this.#sessions.listen(options);
    });
  }

  dial(nameOrToken: string, { timeoutMs = 30_000, ...options }: DialOptions = {}): Promise<Session> {
    return traced("dial", async () => {
      this.#checkOpen();
      return this.#sessions.dial(nameOrToken, { ...options, timeoutMs: checkDuration(timeoutMs, "timeoutMs") });
    });
  }

  close(): Promise<void> {
    this.#closing ??= (async () => {
      this.#mailbox?.close();
      try {
        await Promise.all([this.#sessions.close(), this.#channels.close(this.#connection.status === "connected")]);
      } finally {
        await this.#connection.close();
        this.#host.store.close();
      }
    })();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
