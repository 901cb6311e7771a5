// `listen` and `dial` of one agent.
import { scoped } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { Dialing, readTarget } from "./dialing.js";
import type { Exchange } from "./exchange.js";
import { checkService } from "./handshake.js";
import { LiveListener } from "./listener.js";
import type { DialOptions, Listener, ListenOptions, Session } from "./types.js";

export class Sessions {
  /** By service. */
  readonly #listeners = new Map<string, LiveListener>();

  constructor(private readonly exchange: Exchange) {}

  async listen({ service: given, allow, signal }: ListenOptions): Promise<Listener> {
    const service = checkService(given);
    if (this.#listeners.has(service)) {
      const message = `This agent listens for the service ${quoted(service)} already. Close that listener first.`;
      throw new ConclaveError("name_taken", message);
    }
    const listener = new LiveListener(this.exchange, service, allow, () => this.#listeners.delete(service));
    this.#listeners.set(service, listener);
    try {
      await scoped({ signals: [signal, this.exchange.signal] }, (inner) => listener.start(inner));
      return listener;
    } catch (error) {
      await listener.close();
      throw error;
    }
  }

  dial(nameOrToken: string, { service, timeoutMs, signal }: DialOptions & { timeoutMs: number }): Promise<Session> {
    const dialing = new Dialing(this.exchange, readTarget(nameOrToken, service)).run(timeoutMs, signal);
    this.exchange.track(dialing);
    return dialing;
  }

  reconnected(): void {
    this.exchange.reconnected();
    for (const listener of this.#listeners.values()) listener.reconnected();
  }

  async close(): Promise<void> {
    await Promise.all([this.exchange.close(), ...[...this.#listeners.values()].map((listener) => listener.close())]);
  }
}
