// Keeps a connection to the node and the subscriptions on it, through any number of reconnections.
import { backoffMs, Condition, ignore, onAbort, scoped, sleep } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import { printable, quoted } from "../core/text.js";
import { type Address, randomUint64 } from "./address.js";
import { Connection, type NodeTarget, SLIM_VERSION } from "./connection.js";
import type { Message, Publish, SLIMHeader, SubscriptionAck } from "./generated/dataplane.js";

const NEGOTIATION_MS = 10_000;
/** Each hop takes one off, the receiving client included. */
const TTL = 8;

export interface LinkHandlers {
  /** The next frame is read when this settles. It must not reject, nor wait for another frame. */
  publish(publish: Publish, metadata: Record<string, string>): Promise<void>;
  status(status: "connected" | "reconnecting"): void;
  warning(warning: ConclaveError): void;
}

interface Subscription {
  readonly address: Address;
  id: bigint;
  confirmed: boolean;
}

export function headerOf(source: Address, destination: Address, identity = "", fanout = 1): SLIMHeader {
  return { source: source.wire, destination: destination.wire, identity, fanout, version: SLIM_VERSION, ttl: TTL };
}

export class Link {
  readonly #node: NodeTarget;
  readonly #self: Address;
  readonly #handlers: LinkHandlers;
  readonly #subscriptions = new Set<Subscription>();
  readonly #changed = new Condition();
  readonly #stop = new AbortController();
  #connection: Connection | undefined;
  #connected = false;
  #lastFailure = "it did not answer";
  #running: Promise<void> | undefined;

  constructor(node: NodeTarget, self: Address, handlers: LinkHandlers) {
    this.#node = node;
    this.#self = self;
    this.#handlers = handlers;
    this.#subscriptions.add({ address: self, id: 0n, confirmed: false });
  }

  /** Whether the node has this link and, when it came up, confirmed every subscription. */
  get connected(): boolean {
    return this.#connected;
  }

  async open(timeoutMs: number, signal: AbortSignal | undefined): Promise<void> {
    this.#running = this.#run();
    const onTimeout = (): ConclaveError => {
      const why = `${quoted(this.#node.url, 300)} was not reached within ${timeoutMs} ms (${this.#lastFailure})`;
      return new ConclaveError("unavailable", `The SLIM node ${why}. Check its address, and that it runs.`);
    };
    try {
      await scoped({ signals: [signal], timeoutMs, onTimeout }, (scope) => this.whenConnected(scope));
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  async whenConnected(signal: AbortSignal): Promise<void> {
    while (!this.#connected) await this.#changed.wait(signal);
  }

  /** Resolves once the node has confirmed. The subscription lasts until `lifetime` fires. */
  async subscribe(address: Address, lifetime: AbortSignal): Promise<void> {
    const subscription = { address, id: 0n, confirmed: false };
    this.#subscriptions.add(subscription);
    this.#request(subscription);
    onAbort(lifetime, () => {
      this.#subscriptions.delete(subscription);
      const value = { header: headerOf(this.#self, address), subscriptionId: subscription.id };
      this.#connection?.send({ $case: "unsubscribe", value });
    });
    while (!subscription.confirmed) await this.#changed.wait(lifetime);
  }

  /** Without a connection the frame is lost, as it may be anywhere on its way. */
  publish(value: Publish, metadata: Record<string, string> | undefined): void {
    this.#connection?.send({ $case: "publish", value }, metadata);
  }

  async close(): Promise<void> {
    this.#stop.abort();
    await this.#running;
  }

  #request(subscription: Subscription): void {
    // A node files the ids of all its links in one table, and does not confirm 0.
    subscription.id = randomUint64() | 1n;
    subscription.confirmed = false;
    const value = { header: headerOf(this.#self, subscription.address), subscriptionId: subscription.id };
    this.#connection?.send({ $case: "subscribe", value });
  }

  async #run(): Promise<void> {
    const { signal } = this.#stop;
    for (let attempt = 0; !signal.aborted; attempt++) {
      await this.#serve().catch((error: Error) => {
        this.#lastFailure = printable(error.message.slice(0, 300));
      });
      this.#connection = undefined;
      if (this.#connected) {
        attempt = 0;
        this.#connected = false;
        if (!signal.aborted) this.#handlers.status("reconnecting");
      }
      await sleep(backoffMs(attempt, 100, 2000), signal).catch(ignore);
    }
  }

  async #serve(): Promise<never> {
    const connection = new Connection(this.#node);
    const stop = onAbort(this.#stop.signal, () => connection.close());
    const deadline = setTimeout(() => this.#connected || connection.close(), NEGOTIATION_MS);
    try {
      await connection.negotiate();
      this.#connection = connection;
      for (const subscription of this.#subscriptions) this.#request(subscription);
      for (;;) await this.#receive(connection, await connection.next());
    } finally {
      clearTimeout(deadline);
      stop();
      connection.close();
    }
  }

  async #receive(connection: Connection, message: Message | undefined): Promise<void> {
    const body = message?.messageType;
    if (!message) {
      this.#handlers.warning(new ConclaveError("invalid_argument", "A frame from the node could not be decoded."));
    } else if (body?.$case === "subscriptionAck") {
      this.#confirm(body.value);
    } else if (body?.$case === "publish") {
      const { header } = body.value;
      if (header && connection.accepts(header)) return this.#handlers.publish(body.value, message.metadata);
      this.#handlers.warning(new ConclaveError("unauthenticated", "A frame with a bad header MAC was refused."));
    }
  }

  #confirm({ subscriptionId, success, error }: SubscriptionAck): void {
    const all = [...this.#subscriptions];
    const subscription = all.find(({ id }) => id === subscriptionId);
    if (subscription && !success) throw new Error(`it refused a subscription: ${error}`);
    if (subscription) subscription.confirmed = true;
    if (!this.#connected && all.every(({ confirmed }) => confirmed)) {
      this.#connected = true;
      this.#handlers.status("connected");
    }
    this.#changed.notify();
  }
}
