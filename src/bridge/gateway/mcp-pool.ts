import type { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { ignore } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";

const MAX_CONNECTIONS = 64;
const IDLE_MS = 300_000;

/**
 * Connections to one MCP server. Each belongs to one caller, because servers keep state for a connection, and carries
 * one call at a time, because a server's question does not say which call it belongs to.
 */
export class McpPool {
  readonly #connect: (signal?: AbortSignal) => Promise<Client>;
  /** Longest idle first. */
  readonly #idle = new Map<Client, { owner: string; timer: NodeJS.Timeout }>();
  readonly #busy = new Set<Client>();
  #connecting = 0;
  #closed = false;

  constructor(connect: (signal?: AbortSignal) => Promise<Client>) {
    this.#connect = connect;
  }

  async take(owner: string, signal?: AbortSignal): Promise<{ client: Client; reused: boolean }> {
    // The SDK lets go of a transport that has closed.
    const kept = [...this.#idle].findLast(([client, entry]) => entry.owner === owner && client.transport)?.[0];
    if (kept) this.#wake(kept);
    const client = kept ?? (await this.#open(signal));
    this.#busy.add(client);
    return { client, reused: kept !== undefined };
  }

  give(client: Client, owner: string): void {
    if (!this.#busy.delete(client)) return;
    this.#idle.set(client, { owner, timer: setTimeout(() => this.discard(client), IDLE_MS).unref() });
  }

  async discard(client: Client): Promise<void> {
    this.#wake(client);
    this.#busy.delete(client);
    await client.close().catch(ignore);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#idle.keys(), ...this.#busy].map((client) => this.discard(client)));
  }

  #wake(client: Client): void {
    clearTimeout(this.#idle.get(client)?.timer);
    this.#idle.delete(client);
  }

  async #open(signal?: AbortSignal): Promise<Client> {
    if (this.#idle.size + this.#busy.size + this.#connecting >= MAX_CONNECTIONS) {
      const [oldest] = this.#idle.keys();
      if (!oldest) throw new ConclaveError("overloaded", `${MAX_CONNECTIONS} tool calls are running. Try again later.`);
      void this.discard(oldest);
    }
    this.#connecting++;
    const client = await this.#connect(signal).finally(() => this.#connecting--);
    if (!this.#closed) return client;
    await this.discard(client);
    throw new ConclaveError("closed", "The gateway has closed.");
  }
}
