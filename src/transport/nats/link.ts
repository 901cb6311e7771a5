import {
  createInbox,
  type Msg,
  type NatsConnection,
  PermissionViolationError,
  type ServerInfo,
} from "@nats-io/transport-node";
import { abortable, abortError, ignore, nextTurn, onAbort, sleep } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";

/** How often unanswered requests are looked for, and how long JetStream may take over one that it has received. */
const PATROL_MS = 500;
const GRACE_MS = 2500;
const NO_RESPONDERS = 503;

/** Nothing listens on a request's subject: JetStream is off, or the stream is missing or has no leader. */
export const NOBODY_ANSWERS = new ConclaveError("unavailable", "JetStream does not answer");
const NO_REPLY = new ConclaveError("unavailable", "JetStream did not answer in time");
const LOST = new ConclaveError("unavailable", "the connection was lost");

interface Pending {
  readonly subject: string;
  resolve(reply: Msg): void;
  reject(error: ConclaveError): void;
}

function denied({ operation, subject }: PermissionViolationError): ConclaveError {
  const verb = operation === "publish" ? "publish" : "subscribe";
  return new ConclaveError(
    "not_permitted",
    `This NATS user lacks the permission to ${verb} to ${quoted(subject, 200)}. Ask the operator to grant it.`,
  );
}

/**
 * The server passes on headers that the library throws on, and a callback that throws leaves the connection deaf. Such a
 * message counts as lost, which any may be.
 */
function hasReadableHeaders(message: Msg): boolean {
  try {
    void message.headers;
    return true;
  } catch {
    return false;
  }
}

/** One connection, from login to loss. Whatever may pass with another try fails with `unavailable`. */
export class Link {
  /** Fires when the link has ended. */
  readonly signal: AbortSignal;
  readonly #nats: NatsConnection;
  readonly #lifetime: AbortController;
  readonly #inbox = `${createInbox()}.`;
  readonly #pending = new Map<number, Pending>();
  #server: ServerInfo;
  #nextId = 0;
  #patrolling = false;

  constructor(nats: NatsConnection, lifetime: AbortController) {
    this.#nats = nats;
    this.#lifetime = lifetime;
    this.signal = lifetime.signal;
    this.#server = nats.info as ServerInfo;
    onAbort(this.signal, () => {
      this.#rejectWhere(() => true, abortError(this.signal));
      nats.close().catch(ignore);
    });
    void this.#watch();
    this.subscribe(
      `${this.#inbox}*`,
      (reply) => this.#settle(reply),
      (error) => this.end(error),
    );
  }

  /** The server may tell of new limits at any time, and tells of an account's own only after the login. */
  get server(): ServerInfo {
    this.#server = this.#nats.info ?? this.#server;
    return this.#server;
  }

  end(reason: ConclaveError = LOST): void {
    this.#lifetime.abort(reason);
  }

  /** Much cheaper than the library's own, which makes a timer and a stack trace for each request. */
  request(subject: string, data: Uint8Array | string): Promise<Msg> {
    return new Promise((resolve, reject) => {
      if (!this.#isOpen()) return reject(abortError(this.signal));
      const id = this.#nextId++;
      this.#nats.publish(subject, data, { reply: this.#inbox + id });
      this.#pending.set(id, { subject, resolve, reject });
      if (!this.#patrolling) this.#patrol().catch(() => this.end());
    });
  }

  publish(subject: string, data: string, reply?: string): void {
    if (this.#isOpen()) this.#nats.publish(subject, data, { reply });
  }

  /** Returns the way to unsubscribe. */
  subscribe(subject: string, take: (message: Msg) => void, refuse: (error: ConclaveError) => void): () => void {
    if (!this.#isOpen()) return ignore;
    const subscription = this.#nats.subscribe(subject, {
      callback: (error, message) => {
        if (error instanceof PermissionViolationError) refuse(denied(error));
        else if (!error && hasReadableHeaders(message)) take(message);
      },
    });
    return () => subscription.unsubscribe();
  }

  #isOpen(): boolean {
    if (this.#nats.isClosed()) this.end();
    return !this.signal.aborted;
  }

  #settle(reply: Msg): void {
    const id = Number(reply.subject.slice(this.#inbox.length));
    const pending = this.#pending.get(id);
    this.#pending.delete(id);
    if (reply.data.length === 0 && reply.headers?.code === NO_RESPONDERS) pending?.reject(NOBODY_ANSWERS);
    else pending?.resolve(reply);
  }

  #rejectWhere(matches: (pending: Pending, id: number) => boolean, error: ConclaveError): void {
    for (const [id, pending] of this.#pending) {
      if (!matches(pending, id)) continue;
      this.#pending.delete(id);
      pending.reject(error);
    }
  }

  /**
   * JetStream drops requests in silence while it elects a leader. A request's time runs only from when a ping shows that
   * the server has it, and ends with another, so that a slow link is not mistaken for that and sent everything again.
   */
  async #patrol(): Promise<void> {
    this.#patrolling = true;
    while (this.#pending.size > 0) {
      const mark = this.#nextId;
      const overdue = (): boolean => (this.#pending.keys().next().value ?? mark) < mark;
      for (const wait of [PATROL_MS, GRACE_MS]) {
        if (overdue()) await sleep(wait, this.signal);
        if (overdue()) await abortable(this.#nats.flush(), this.signal);
      }
      await nextTurn();
      if (overdue()) this.#rejectWhere((_, id) => id < mark, NO_REPLY);
    }
    this.#patrolling = false;
  }

  async #watch(): Promise<void> {
    for await (const status of this.#nats.status()) {
      if (status.type === "error" && status.error instanceof PermissionViolationError) {
        const { subject } = status.error;
        this.#rejectWhere((pending) => pending.subject === subject, denied(status.error));
      } else if (["staleConnection", "disconnect", "close"].includes(status.type)) {
        break;
      }
    }
    this.end();
  }
}
