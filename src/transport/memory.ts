import { onAbort } from "../core/async.js";
import { copy } from "../core/bytes.js";
import { Emitter } from "../core/events.js";
import { DEFAULT_RETENTION_SECONDS } from "../core/limits.js";
import { LocalLog } from "./local-log.js";
import {
  type Connection,
  type ConnectionStatus,
  type Cursor,
  type Log,
  type LogEvent,
  type LogRecord,
  type Transport,
  toTransport,
} from "./log.js";
import { RecordQueue } from "./record-queue.js";
import { adopt, checkAppend, closedError, fullError, totalWeight } from "./records.js";

export const DEFAULT_MEMORY_BYTES = 2 * 1024 ** 3;

export interface MemoryLogOptions {
  /** Default 7 days. */
  retentionSeconds?: number | undefined;
  /** Past it, appends get `overloaded`. Default 2 GiB. */
  maxBytes?: number | undefined;
  /** Promises that no record changes once it is appended, which spares copying the large ones. Default false. */
  immutable?: boolean;
}

/** A log in this process's memory. It sets no timer: records expire when the log is next used. */
export class MemoryLog extends LocalLog {
  readonly #retentionMs: number;
  readonly #maxBytes: number;
  readonly #keep: (record: Uint8Array) => Uint8Array;
  #records = new RecordQueue();

  constructor({
    retentionSeconds = DEFAULT_RETENTION_SECONDS,
    maxBytes = DEFAULT_MEMORY_BYTES,
    immutable = false,
  }: MemoryLogOptions = {}) {
    super();
    this.#retentionMs = retentionSeconds * 1000;
    this.#maxBytes = maxBytes;
    this.#keep = immutable ? adopt : copy;
  }

  get storedBytes(): number {
    return this.#records.weight;
  }

  async append(topic: string, records: readonly Uint8Array[], signal?: AbortSignal): Promise<void> {
    checkAppend(topic, records, this.maxRecordBytes);
    this.checkOpen(signal);
    this.expire();
    if (this.storedBytes + totalWeight(records) > this.#maxBytes) throw fullError(this.#maxBytes);
    const storedAtMs = Date.now();
    for (const data of records) {
      this.#records.push({ topic, position: ++this.lastPosition, storedAtMs, data: this.#keep(data) });
    }
    this.grew(topic);
  }

  override async close(): Promise<void> {
    this.#records = new RecordQueue();
    await super.close();
  }

  protected recordsAfter(topic: string, position: number, maxWeight: number): LogRecord[] {
    return this.#records.after(topic, position, maxWeight);
  }

  protected headOf(topic: string): number {
    return this.#records.head(topic);
  }

  override expire(): void {
    const cutoff = Date.now() - this.#retentionMs;
    for (;;) {
      const dropped = this.#records.shiftIf((oldest) => oldest.storedAtMs <= cutoff);
      if (!dropped) return;
      this.expired(dropped.topic, dropped.position);
    }
  }
}

/** One agent's use of a log that others share. Closing it leaves the log open. */
export class MemoryConnection extends Emitter<{ status: [status: ConnectionStatus] }> implements Connection {
  readonly address = "memory:";
  readonly #log: Log;
  readonly #closing = new AbortController();

  constructor(log: Log) {
    super();
    this.#log = log;
  }

  get status(): ConnectionStatus {
    return this.#closing.signal.aborted ? "closed" : "connected";
  }

  get maxRecordBytes(): number {
    return this.#log.maxRecordBytes;
  }

  async append(topic: string, records: readonly Uint8Array[], signal?: AbortSignal): Promise<void> {
    if (this.status === "closed") throw closedError();
    await this.#log.append(topic, records, signal);
  }

  async *read(topic: string, after: Cursor | undefined, signal: AbortSignal): AsyncGenerator<LogEvent> {
    const reading = new AbortController();
    const stops = [signal, this.#closing.signal].map((each) => onAbort(each, () => reading.abort()));
    try {
      yield* this.#log.read(topic, after, reading.signal);
    } finally {
      for (const stop of stops) stop();
    }
  }

  async head(topic: string, signal?: AbortSignal): Promise<number> {
    if (this.status === "closed") throw closedError();
    return this.#log.head(topic, signal);
  }

  async close(): Promise<void> {
    if (this.status === "closed") return;
    this.#closing.abort();
    this.emit("status", "closed");
  }
}

/**
 * A relay inside this process, for tests. Agents that are given the same object reach each other. It keeps records for
 * 7 days and up to 2 GiB, opens no socket, and needs no closing.
 */
export function memoryTransport(): Transport {
  const log = new MemoryLog();
  return toTransport({ connect: async () => new MemoryConnection(log) });
}
