import { ConversationLink } from "../../adapter/mcp/conversation-link.js";
import {
  answeredId,
  cancelFrame,
  cancelledId,
  type Frame,
  frameOf,
  type RequestId,
  requestId,
} from "../../adapter/mcp/frame.js";
import { type Link, type LinkEvents, MAX_OPEN_REQUESTS, tooManyRequests } from "../../adapter/mcp/link.js";
import { backoffMs, type Deferred, deferred, scoped } from "../../core/async.js";
import { asConclaveError, ConclaveError, hasCode } from "../../core/errors.js";
import type { Session } from "../../index.js";
import { ClientState } from "./client-state.js";

export type Dial = (signal: AbortSignal) => Promise<Session>;

const REPLAY_TIMEOUT_MS = 60_000;
const MAX_REDIAL_DELAY_MS = 60_000;

/**
 * The server as its client should see it: always there. It dials when there is something to send, and brings each new
 * server to where the client believes it is. A request is handed to one session only, so it never runs twice.
 */
export class RemoteServer implements Link {
  readonly #dial: Dial;
  readonly #events: Omit<LinkEvents, "closed">;
  readonly #state = new ClientState();
  readonly #stop = new AbortController();
  /** The server's open requests: its own ids, by those that the client was shown. */
  readonly #asked = new Map<RequestId, RequestId>();
  #link: ConversationLink | undefined;
  #sessions = 0;
  #waiting: Array<{ frame: Frame; sent: Deferred<void> }> = [];
  #connecting: Promise<void> | undefined;
  /** The client is thought to be gone, so its subscriptions are no reason to dial. */
  #released = false;
  #redials = 0;
  #redialTimer: NodeJS.Timeout | undefined;

  constructor(dial: Dial, events: Omit<LinkEvents, "closed">) {
    this.#dial = dial;
    this.#events = events;
  }

  async send(frame: Frame): Promise<void> {
    if (this.#stop.signal.aborted) throw new ConclaveError("closed", "The MCP connection was closed on this side.");
    if (frame.message.method === undefined) return this.#answer(frame);
    const isRequest = requestId(frame) !== undefined;
    if (isRequest) {
      this.#redials = 0;
      this.#released = false;
    }
    if (this.#link && !this.#connecting) return this.#transmit(this.#link, frame);
    // A notification was about the server that is gone.
    if (!isRequest && !this.#connecting && this.#sessions > 0) return;
    if (this.#withdraw(cancelledId(frame))) return;
    if (this.#waiting.length >= MAX_OPEN_REQUESTS) throw tooManyRequests();
    const sent = deferred();
    this.#waiting.push({ frame, sent });
    this.#connect();
    return sent.promise;
  }

  /** Frees the server until the next request. */
  async release(): Promise<void> {
    this.#released = true;
    clearTimeout(this.#redialTimer);
    if (this.#connecting) await this.#connecting;
    if (this.#released) await this.#hangUp();
  }

  async close(): Promise<void> {
    this.#stop.abort(new ConclaveError("closed", "The MCP connection was closed on this side."));
    await this.release();
  }

  async #hangUp(): Promise<void> {
    const link = this.#link;
    this.#link = undefined;
    await link?.close();
  }

  #transmit(link: Link, frame: Frame): Promise<void> {
    this.#state.sent(frame);
    return link.send(frame);
  }

  async #answer(frame: Frame): Promise<void> {
    const shown = answeredId(frame) as RequestId;
    const id = this.#asked.get(shown);
    if (id === undefined) return;
    this.#asked.delete(shown);
    await this.#link?.send(id === shown ? frame : frameOf({ ...frame.message, id }));
  }

  #withdraw(id: RequestId | undefined): boolean {
    const index = id === undefined ? -1 : this.#waiting.findIndex(({ frame }) => requestId(frame) === id);
    if (index >= 0) this.#waiting.splice(index, 1)[0]?.sent.resolve();
    return index >= 0;
  }

  #connect(): void {
    clearTimeout(this.#redialTimer);
    this.#connecting ??= this.#open().then(
      (link) => {
        this.#connecting = undefined;
        for (const { frame, sent } of this.#waiting.splice(0))
          this.#transmit(link, frame).then(sent.resolve, sent.reject);
      },
      (cause: unknown) => {
        const error = asConclaveError(cause, "unavailable", "The MCP server cannot be reached.");
        this.#connecting = undefined;
        for (const { sent } of this.#waiting.splice(0)) sent.reject(error);
        if (this.#stop.signal.aborted) return;
        this.#events.warning(error);
        void this.#hangUp();
        if (hasCode(error, "timeout", "unavailable", "overloaded", "not_found", "closed")) this.#redialLater();
      },
    );
  }

  async #open(): Promise<Link> {
    const session = await this.#dial(this.#stop.signal);
    const generation = this.#sessions++;
    const replay = this.#state.replay();
    const link: ConversationLink = new ConversationLink(session, {
      frame: (frame) => (replay?.takes(frame) ? undefined : this.#receive(frame, generation)),
      warning: this.#events.warning,
      closed: (reason) => this.#lost(link, reason),
    });
    this.#link = link;
    if (replay) {
      const onTimeout = (): ConclaveError => new ConclaveError("timeout", "The MCP server did not answer initialize.");
      const limits = { signals: [this.#stop.signal], timeoutMs: REPLAY_TIMEOUT_MS, onTimeout };
      for (const notice of await scoped(limits, () => replay.run(link))) void this.#events.frame(notice);
    }
    return link;
  }

  #receive(frame: Frame, generation: number): Promise<void> | void {
    // Each server counts from 0. Without ids of their own, a late answer to the last one's question, such as a user's
    // consent, would be taken for the answer to this one's.
    const show = (id: RequestId): RequestId => (generation === 0 ? id : `conclave-${generation}-${JSON.stringify(id)}`);
    const { message, related } = frame;
    const id = requestId(frame);
    const cancelled = cancelledId(frame);
    if (id !== undefined) {
      if (this.#asked.size >= MAX_OPEN_REQUESTS) return this.#events.warning(tooManyRequests());
      this.#asked.set(show(id), id);
      if (generation > 0) return this.#events.frame(frameOf({ ...message, id: show(id) }, related));
    } else if (cancelled !== undefined && this.#asked.delete(show(cancelled)) && generation > 0) {
      const params = { ...(message.params as object), requestId: show(cancelled) };
      return this.#events.frame(frameOf({ ...message, params }, related));
    }
    this.#state.received(frame);
    return this.#events.frame(frame);
  }

  #lost(link: ConversationLink, reason: string): void {
    for (const id of this.#asked.keys()) void this.#events.frame(cancelFrame(id, reason));
    this.#asked.clear();
    if (this.#link !== link) return;
    this.#link = undefined;
    if (this.#connecting) return;
    this.#events.warning(new ConclaveError("unavailable", `${reason} The next request connects again.`));
    this.#redialLater();
  }

  /** A client that waits for a resource to change sends nothing, so nothing else would bring the server back. */
  #redialLater(): void {
    if (!this.#state.subscribed || this.#released) return;
    this.#redialTimer = setTimeout(() => this.#connect(), backoffMs(this.#redials++, 500, MAX_REDIAL_DELAY_MS));
  }
}
