// What an agent's listeners and dials share: its open sessions, their limits, and the work that closing waits for.
import { Budget, type Host } from "../channel/host.js";
import { ignore } from "../core/async.js";
import type { Member } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { MAX_UNREAD_BYTES } from "../core/limits.js";
import type { Link } from "./link.js";
import type { Pair } from "./pair.js";
import { LiveSession } from "./session.js";

/** Those that are being set up count too. */
export const MAX_SESSIONS = 1024;

export class Exchange {
  /** Sessions have an allowance of unread messages apart from the channels', so that neither can pause the other. */
  readonly host: Host;
  /** The parts of large messages that have not come whole. The engine bounds those for each group alone. */
  readonly unfinished = new Budget(2 * MAX_UNREAD_BYTES);
  /** Dials under way, in either direction. */
  pending = 0;
  readonly #sessions = new Set<LiveSession>();
  readonly #tasks = new Set<Promise<unknown>>();
  readonly #lifetime = new AbortController();

  constructor(
    agent: Host,
    /** Whether the agent has an identity, and so can be reached by name. */
    readonly named: boolean,
    readonly connected: () => boolean,
  ) {
    this.host = { ...agent, unread: new Budget(MAX_UNREAD_BYTES) };
  }

  /** Fires when the agent closes. */
  get signal(): AbortSignal {
    return this.#lifetime.signal;
  }

  get full(): boolean {
    return this.pending + this.#sessions.size >= MAX_SESSIONS;
  }

  open(peer: Member, pair: Pair, link: Link): LiveSession {
    const session: LiveSession = new LiveSession(peer, pair, link, this.signal, () => this.#sessions.delete(session));
    this.#sessions.add(session);
    return session;
  }

  /** Lets work go on in the background. Closing waits for it. */
  track(task: Promise<unknown>): void {
    const settled: Promise<unknown> = task.catch(ignore).then(() => this.#tasks.delete(settled));
    this.#tasks.add(settled);
  }

  /** Ends a link that never came to carry a session. */
  hangUp(link: Link, end: string): void {
    this.track(link.close(this.connected() ? { end } : undefined));
  }

  reconnected(): void {
    for (const session of this.#sessions) session.reconnected();
  }

  async close(): Promise<void> {
    for (const session of this.#sessions) this.track(session.shut(this.connected()));
    this.#lifetime.abort(new ConclaveError("closed", "The agent is closed."));
    while (this.#tasks.size > 0) await Promise.all(this.#tasks);
  }
}
