// The log on NATS JetStream: one stream, in which each topic is a subject and each position a stream sequence.
import { randomBytes } from "node:crypto";
import {
  abortable,
  backoffMs,
  Condition,
  deferred,
  ignore,
  onAbort,
  scoped,
  sleep,
  throwIfAborted,
} from "../../core/async.js";
import { asConclaveError, ConclaveError, hasCode } from "../../core/errors.js";
import { Emitter } from "../../core/events.js";
import { MAX_RECORD_BYTES, MAX_UNCONFIRMED_BYTES } from "../../core/limits.js";
import type { Connection, ConnectionStatus, Cursor, LogEvent } from "../log.js";
import type { ConnectOptions } from "../options.js";
import { checkAppend, checkTopic, closedError, totalWeight } from "../records.js";
import { Appender } from "./appender.js";
import { dial } from "./dial.js";
import { Link } from "./link.js";
import { JETSTREAM_OFF, provision } from "./provision.js";
import { type Place, Reader } from "./reader.js";
import { parseSettings, type Server, type Settings } from "./settings.js";
import { Stream } from "./stream.js";

const DIAL_TIMEOUT_MS = 10_000;
/** Above what an agent lets its sends reach, so that the agent's own limit speaks first. */
const MAX_PENDING_WEIGHT = 2 * MAX_UNCONFIRMED_BYTES;

/**
 * Connects to one of the address's servers, and creates the stream if it is missing. Rejects with `invalid_argument`,
 * `unauthenticated`, `not_permitted`, `untrusted`, `unsupported_version`, `unavailable` or `aborted`.
 */
export async function connectNats(address: string, options: ConnectOptions): Promise<Connection> {
  const connection = new NatsLog(parseSettings(address, options.auth));
  await connection.open(options);
  return connection;
}

class NatsLog extends Emitter<{ status: [status: ConnectionStatus] }> implements Connection {
  readonly address: string;
  status: ConnectionStatus = "reconnecting";
  readonly #settings: Settings;
  readonly #closing = new AbortController();
  readonly #changed = new Condition();
  readonly #appenders = new Map<string, Appender>();
  #stream: Stream | undefined;
  /** Why the last attempt to connect failed. */
  #failure: ConclaveError | undefined;
  #serverIndex: number;
  #pendingWeight = 0;
  #running: Promise<void> | undefined;

  constructor(settings: Settings) {
    super();
    this.address = settings.address;
    this.#settings = settings;
    // Clients that share an address spread over its servers.
    this.#serverIndex = Math.floor(Math.random() * settings.servers.length);
  }

  get maxRecordBytes(): number {
    return this.#stream?.maxRecordBytes ?? MAX_RECORD_BYTES;
  }

  /** The first connection waits for a server that is starting, but not for one that has said no. */
  async open({ timeoutMs, signal }: ConnectOptions): Promise<void> {
    const count = this.#settings.servers.length;
    const onTimeout = (): ConclaveError =>
      new ConclaveError(
        "unavailable",
        `NATS JetStream could not be reached at ${this.address} within ${timeoutMs} ms: ` +
          `${this.#failure?.message ?? "no answer came"}. Check the address, and that the server runs.`,
        { cause: this.#failure },
      );
    try {
      await scoped({ signals: [signal], timeoutMs, onTimeout }, async (scope) => {
        // A server that swallows packets must leave time for the others.
        this.#running = this.#stayConnected(Math.min(DIAL_TIMEOUT_MS, timeoutMs / count)).catch(ignore);
        while (!this.#stream) {
          const failure = this.#failure;
          if (failure && (failure.code !== "unavailable" || failure === JETSTREAM_OFF)) throw failure;
          await this.#changed.wait(scope);
        }
      });
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  async append(topic: string, records: readonly Uint8Array[], signal?: AbortSignal): Promise<void> {
    checkAppend(topic, records, this.maxRecordBytes);
    throwIfAborted(this.#closing.signal);
    throwIfAborted(signal);
    if (records.length === 0) return;
    const weight = totalWeight(records);
    if (this.#pendingWeight + weight > MAX_PENDING_WEIGHT) {
      throw new ConclaveError("overloaded", "Too much is waiting for NATS to acknowledge it. Send more slowly.");
    }
    let appender = this.#appenders.get(topic);
    if (!appender) {
      const forget = (): void => void this.#appenders.delete(topic);
      appender = new Appender(topic, () => this.#current(), this.#closing.signal, forget);
      this.#appenders.set(topic, appender);
    }
    this.#pendingWeight += weight;
    // The records of an aborted call are held, and so count, until their turn comes.
    const settled = appender.append(records, signal).finally(() => {
      this.#pendingWeight -= weight;
    });
    await abortable(settled, signal);
  }

  async *read(topic: string, after: Cursor | undefined, signal: AbortSignal): AsyncGenerator<LogEvent> {
    checkTopic(topic);
    const place: Place = { cursor: after };
    for (let failures = 0; !signal.aborted && this.status !== "closed"; failures++) {
      const { cursor } = place;
      try {
        yield* new Reader(await this.#current(signal), topic, place).events(signal);
      } catch (error) {
        if (isRefusal(error)) throw error;
        if (place.cursor !== cursor) failures = 0;
        await this.#pause(failures, signal).catch(ignore);
      }
    }
  }

  async head(topic: string, signal?: AbortSignal): Promise<number> {
    checkTopic(topic);
    for (let failures = 0; ; failures++) {
      const stream = await this.#current(signal);
      try {
        const position = (await abortable(stream.last(topic), signal))?.position ?? 0;
        stream.feeds.mention(topic, position);
        return position;
      } catch (error) {
        if (!hasCode(error, "unavailable")) throw error;
        await this.#pause(failures, signal);
      }
    }
  }

  /** Server 2.9 tells its time only as that of a stored record, so one byte goes to a topic that nobody reads. */
  async clockOffsetMs(signal: AbortSignal): Promise<number | undefined> {
    const topic = randomBytes(16).toString("hex");
    await this.append(topic, [new Uint8Array(1)], signal);
    const now = Date.now();
    const time = await abortable((await this.#current(signal)).lastTime(topic), signal);
    return time && time - now;
  }

  async close(): Promise<void> {
    this.#closing.abort(closedError());
    this.#setStatus("closed");
    await this.#running;
  }

  /** Waits for a link, unless the last attempt to make one was refused. */
  async #current(signal?: AbortSignal): Promise<Stream> {
    for (;;) {
      throwIfAborted(this.#closing.signal);
      throwIfAborted(signal);
      if (this.#stream && !this.#stream.link.signal.aborted) return this.#stream;
      if (isRefusal(this.#failure)) throw this.#failure;
      await this.#changed.wait(signal);
    }
  }

  #pause(failures: number, signal: AbortSignal | undefined): Promise<void> {
    return scoped({ signals: [signal, this.#closing.signal] }, (scope) => sleep(backoffMs(failures, 20, 500), scope));
  }

  #setStatus(status: ConnectionStatus): void {
    this.#changed.notify();
    if (this.status === status || this.status === "closed") return;
    this.status = status;
    this.emit("status", status);
  }

  async #stayConnected(firstDialTimeoutMs: number): Promise<never> {
    const { servers } = this.#settings;
    for (let attempt = 0; ; attempt++) {
      const lifetime = new AbortController();
      const stop = onAbort(this.#closing.signal, () => lifetime.abort(closedError()));
      const server = servers[this.#serverIndex++ % servers.length] as Server;
      try {
        const stream = await this.#connect(server, this.#stream ? DIAL_TIMEOUT_MS : firstDialTimeoutMs, lifetime);
        await this.#use(stream);
        attempt = 0;
      } catch (error) {
        this.#failure = asConclaveError(error, "unavailable", "the server's answer made no sense");
        lifetime.abort(this.#failure);
      }
      stop();
      this.#setStatus("reconnecting");
      await sleep(
        backoffMs(Math.floor(attempt / servers.length), 50, this.#stream ? 5000 : 1000),
        this.#closing.signal,
      );
    }
  }

  async #connect(server: Server, timeoutMs: number, lifetime: AbortController): Promise<Stream> {
    const timer = setTimeout(() => lifetime.abort(new ConclaveError("unavailable", "no answer came")), timeoutMs);
    const link = new Link(await dial(server, lifetime.signal).finally(() => clearTimeout(timer)), lifetime);
    return new Stream(link, this.#settings.stream, await provision(link, this.#settings.stream));
  }

  /** Resolves when the link has ended. */
  #use(stream: Stream): Promise<void> {
    const ended = deferred();
    this.#stream = stream;
    this.#failure = undefined;
    this.#setStatus("connected");
    onAbort(stream.link.signal, ended.resolve);
    return ended.promise;
  }
}

function isRefusal(error: unknown): boolean {
  return hasCode(error, "unauthenticated", "not_permitted");
}
