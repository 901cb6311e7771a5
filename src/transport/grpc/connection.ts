import {
  abortable,
  abortError,
  backoffMs,
  Condition,
  ignore,
  scoped,
  sleep,
  throwIfAborted,
} from "../../core/async.js";
import { asConclaveError, ConclaveError, hasCode } from "../../core/errors.js";
import { Emitter } from "../../core/events.js";
import { MAX_RECORD_BYTES } from "../../core/limits.js";
import type { Endpoint } from "../address.js";
import { type Credentials, credentialsFor } from "../credentials.js";
import type { Connection, ConnectionStatus, Cursor, LogEvent } from "../log.js";
import type { ConnectOptions } from "../options.js";
import { checkAppend, checkTopic, closedError, totalWeight, weightOf } from "../records.js";
import { Link, TICK_MS } from "./link.js";
import { Multiplexer } from "./multiplexer.js";
import { pack } from "./protocol.js";

const ATTEMPT_TIMEOUT_MS = 15_000;
/** A link that did work, or lasted this long, resets the back-off. One that the relay drops at once must not. */
const STABLE_MS = 1000;

/** Connects to the first of the endpoints that answers. They must all serve the same log. */
export async function connectGrpc(endpoints: readonly Endpoint[], options: ConnectOptions): Promise<Connection> {
  const connection = new GrpcConnection(endpoints, credentialsFor(endpoints, options.auth));
  await connection.open(options);
  return connection;
}

class GrpcConnection extends Emitter<{ status: [status: ConnectionStatus] }> implements Connection {
  readonly address: string;
  status: ConnectionStatus = "reconnecting";
  maxRecordBytes = MAX_RECORD_BYTES;
  readonly #endpoints: readonly Endpoint[];
  readonly #credentials: Credentials;
  readonly #multiplexer = new Multiplexer();
  readonly #closing = new AbortController();
  /** Notified by every call. */
  readonly #wanted = new Condition();
  #endpointIndex = 0;
  #clockOffsetMs: number | undefined;
  #running: Promise<void> | undefined;

  constructor(endpoints: readonly Endpoint[], credentials: Credentials) {
    super();
    this.address = endpoints.map(({ url }) => url).join(",");
    this.#endpoints = endpoints;
    this.#credentials = credentials;
  }

  /** The first connection waits for a relay that is starting, but not for one that has said no. */
  async open({ timeoutMs, signal }: ConnectOptions): Promise<void> {
    const count = this.#endpoints.length;
    let failure: ConclaveError | undefined;
    const onTimeout = (): ConclaveError =>
      new ConclaveError(
        "unavailable",
        `No relay could be reached at ${this.address} within ${timeoutMs} ms: ${failure?.message ?? "no answer came"}. ` +
          'Check the address and its scheme (grpcs:// for TLS), or start one with "conclave relay".',
        { cause: failure },
      );
    // An address that swallows packets must leave time for the others.
    const attemptMs = count > 1 ? Math.min(ATTEMPT_TIMEOUT_MS, timeoutMs / count) : timeoutMs;
    const link = await scoped({ signals: [signal], timeoutMs, onTimeout }, async (scope) => {
      for (let round = 0; ; round++) {
        const result = await this.#tryEach(attemptMs, scope);
        if (result instanceof Link) return result;
        if (result.code !== "unavailable") throw result;
        failure = result;
        await sleep(backoffMs(round, 50, 1000), scope);
      }
    });
    // The loop ends only by being aborted.
    this.#running = this.#stayConnected(link).catch(ignore);
  }

  async append(topic: string, records: readonly Uint8Array[], signal?: AbortSignal): Promise<void> {
    checkAppend(topic, records, this.maxRecordBytes);
    this.#begin(totalWeight(records), signal);
    const calls = pack(records, weightOf).map((part) =>
      this.#multiplexer.call({ $case: "append", value: { topic, records: part, allowReferences: true } }, signal),
    );
    await (calls.length === 1 ? calls[0] : Promise.all(calls));
  }

  async *read(topic: string, after: Cursor | undefined, signal: AbortSignal): AsyncGenerator<LogEvent> {
    checkTopic(topic);
    if (this.status === "closed" || signal.aborted) return;
    this.#wanted.notify();
    yield* this.#multiplexer.read(topic, after, signal);
  }

  async head(topic: string, signal?: AbortSignal): Promise<number> {
    checkTopic(topic);
    this.#begin(0, signal);
    return this.#multiplexer.call({ $case: "head", value: topic }, signal);
  }

  async clockOffsetMs(): Promise<number | undefined> {
    return this.#clockOffsetMs;
  }

  async close(): Promise<void> {
    this.#closing.abort(closedError());
    this.#multiplexer.fail(closedError());
    this.#setStatus("closed");
    await this.#running;
  }

  #begin(weight: number, signal: AbortSignal | undefined): void {
    throwIfAborted(this.#closing.signal);
    throwIfAborted(signal);
    this.#multiplexer.checkRoom(weight);
    this.#wanted.notify();
  }

  #setStatus(status: ConnectionStatus): void {
    if (this.status === status || this.status === "closed") return;
    this.status = status;
    this.emit("status", status);
  }

  async #stayConnected(first: Link): Promise<void> {
    const { signal } = this.#closing;
    let result: Link | ConclaveError = first;
    for (let round = 0; ; round++) {
      if (result instanceof Link) {
        const since = performance.now();
        await this.#use(result);
        if (this.#multiplexer.progressed || performance.now() - since >= STABLE_MS) round = 0;
      } else if (hasCode(result, "unauthenticated", "not_permitted")) {
        // Refused credentials are not tried again until somebody asks for something.
        const wanted = this.#wanted.wait(signal);
        this.#multiplexer.fail(result);
        await wanted;
      }
      await sleep(backoffMs(round, 50), signal);
      result = await this.#tryEach(ATTEMPT_TIMEOUT_MS, signal);
    }
  }

  /** Carries the traffic over a link until it ends. */
  async #use(link: Link): Promise<void> {
    const ticker = setInterval(() => {
      link.tick();
      this.#multiplexer.tidy();
    }, TICK_MS);
    try {
      this.#multiplexer.attach(link);
      this.#setStatus("connected");
      await abortable(link.ended.promise, this.#closing.signal);
    } finally {
      clearInterval(ticker);
      link.end(closedError());
      this.#multiplexer.detach();
    }
    this.#setStatus("reconnecting");
  }

  /** Tries each endpoint once, from the one after the last that was tried. Gives a link, or the most telling failure. */
  async #tryEach(timeoutMs: number, signal: AbortSignal): Promise<Link | ConclaveError> {
    const failures: ConclaveError[] = [];
    while (failures.length < this.#endpoints.length) {
      const endpoint = this.#endpoints[this.#endpointIndex++ % this.#endpoints.length] as Endpoint;
      try {
        return await this.#dial(endpoint, timeoutMs, signal);
      } catch (error) {
        if (signal.aborted) throw abortError(signal);
        failures.push(asConclaveError(error, "unavailable", "the connection failed"));
      }
    }
    return failures.find(({ code }) => code !== "unavailable") ?? (failures[0] as ConclaveError);
  }

  async #dial(endpoint: Endpoint, timeoutMs: number, signal: AbortSignal): Promise<Link> {
    const onTimeout = (): ConclaveError => new ConclaveError("unavailable", "no answer came");
    let link: Link | undefined;
    try {
      return await scoped({ signals: [signal], timeoutMs, onTimeout }, async (scope) => {
        const token = await this.#credentials.token();
        throwIfAborted(scope);
        const { secureContext } = this.#credentials;
        link = new Link(endpoint, { token, secureContext }, (event) => this.#multiplexer.receive(event));
        const { maxRecordBytes } = await link.ready.promise;
        this.maxRecordBytes = Math.min(maxRecordBytes || MAX_RECORD_BYTES, MAX_RECORD_BYTES);
        this.#clockOffsetMs = link.clockOffsetMs;
        return link;
      });
    } catch (error) {
      link?.end(closedError());
      throw error;
    }
  }
}
