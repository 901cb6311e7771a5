import type { IncomingMessage } from "node:http";
import {
  answeredId,
  at,
  CONNECTION_CLOSED,
  cancelledId,
  errorFrame,
  type Frame,
  frameOf,
  parseFrames,
  type RequestId,
  requestId,
  statelessRevision,
} from "../../adapter/mcp/frame.js";
import type { Link, LinkEvents } from "../../adapter/mcp/link.js";
import { backoffMs, deferred, ignore, onAbort, scoped, sleep } from "../../core/async.js";
import { asConclaveError, ConclaveError } from "../../core/errors.js";
import { HttpClient, isEventStream, readBody, readEvents } from "./http-client.js";
import { argumentHeaders, HEADER_MISMATCH, statelessHeaders } from "./http-headers.js";

export interface HttpUpstreamOptions {
  url: URL;
  headers: Record<string, string>;
}

/** Some servers send no headers on the GET stream until they have an event for it. */
const GET_PATIENCE_MS = 3000;
const DELETE_PATIENCE_MS = 2000;
const ENDPOINT_PATIENCE_MS = 30_000;
const MAX_RESUME_ATTEMPTS = 3;
const MAX_TOOL_PAGES = 100;
const MAX_TOOL_SCHEMAS = 10_000;

/** Where an event stream had got to, and how long its server wants a client to wait before it resumes. */
interface Position {
  lastEventId?: string | undefined;
  retryMs?: number;
}

/** One caller's connection to an HTTP MCP server: Streamable HTTP of any revision, or the older HTTP with SSE. */
export class HttpUpstream implements Link {
  readonly #url: URL;
  readonly #events: LinkEvents;
  readonly #http: HttpClient;
  readonly #stop = new AbortController();
  readonly #open = new Map<RequestId, { abort: AbortController; stateless: boolean }>();
  /** The input schemas that mirror arguments in headers, by tool. */
  readonly #schemas = new Map<unknown, unknown>();
  readonly #session: { "mcp-session-id"?: string; "mcp-protocol-version"?: string } = {};
  /** Where messages go if the server speaks the older transport. */
  #endpoint: URL | undefined;
  #turn: Promise<unknown> = Promise.resolve();
  #closing: Promise<void> | undefined;

  constructor({ url, headers }: HttpUpstreamOptions, events: LinkEvents) {
    this.#url = url;
    this.#events = events;
    this.#http = new HttpClient(url, headers);
  }

  /** The handshake and notifications hold back what follows them. Other requests overlap. */
  send(frame: Frame): Promise<void> {
    // The server may be holding a notification's response until it has this answer.
    if (frame.message.method === undefined) return this.#notify(frame);
    const id = requestId(frame);
    const sent = this.#turn.then(() => {
      if (id === undefined) return this.#notify(frame);
      const answered = this.#request(frame, id);
      return frame.message.method === "initialize" ? answered : undefined;
    });
    this.#turn = sent.catch(ignore);
    return sent;
  }

  close(): Promise<void> {
    this.#closing ??= (async (): Promise<void> => {
      this.#stop.abort(new ConclaveError("closed", "The connection to the MCP server was closed."));
      if (this.#session["mcp-session-id"]) {
        await scoped({ signals: [], timeoutMs: DELETE_PATIENCE_MS }, (signal) =>
          this.#http.call(this.#url, { method: "DELETE", headers: this.#session, signal }),
        ).catch(ignore);
      }
      this.#http.close();
    })();
    return this.#closing;
  }

  async #notify(frame: Frame): Promise<void> {
    const cancelled = this.#open.get(cancelledId(frame) as RequestId);
    cancelled?.abort.abort();
    // Without sessions, closing the response is the cancellation.
    if (cancelled?.stateless) return;
    const response = await this.#post(frame, this.#stop.signal);
    if (!isOk(response)) throw refusal(response, await this.#errorIn(response));
    response.resume();
    if (frame.message.method !== "notifications/initialized" || this.#endpoint) return;
    // Servers drop what belongs to no request while the GET stream is not open.
    const opened = deferred();
    this.#listen(opened.resolve).catch((error: unknown) => this.#fail(error));
    await scoped({ signals: [this.#stop.signal], timeoutMs: GET_PATIENCE_MS }, () => opened.promise).catch(ignore);
  }

  async #request(frame: Frame, id: RequestId): Promise<void> {
    const abort = new AbortController();
    const unlink = onAbort(this.#stop.signal, () => abort.abort());
    this.#open.set(id, { abort, stateless: statelessRevision(frame) !== undefined });
    try {
      let answer = await this.#exchange(frame, abort.signal);
      if (answer?.message.error?.code === HEADER_MISMATCH && frame.message.method === "tools/call") {
        // The call was refused unread. Its client knew the tool from elsewhere, so we have not seen the schema.
        await this.#listTools(frame, abort.signal);
        answer = await this.#exchange(frame, abort.signal);
      }
      if (answer && !abort.signal.aborted) await this.#events.frame(answer);
    } catch (cause) {
      if (abort.signal.aborted) return;
      const error = asConclaveError(cause, "unavailable", "The MCP server's answer was cut off.");
      this.#events.warning(error);
      await this.#events.frame(errorFrame(id, CONNECTION_CLOSED, error.message));
    } finally {
      this.#open.delete(id);
      unlink();
    }
  }

  /** Gives the request's answer, having passed on all else. With the older transport it comes on the one stream. */
  async #exchange(frame: Frame, signal: AbortSignal): Promise<Frame | undefined> {
    const id = requestId(frame) as RequestId;
    const greeting = frame.message.method === "initialize";
    const response = await this.#post(frame, signal);
    if (!isOk(response)) {
      const error = await this.#errorIn(response);
      const mayBeOlder = greeting && !this.#endpoint && [400, 404, 405].includes(response.statusCode ?? 0);
      if (mayBeOlder && (await this.#openOlderTransport())) return this.#exchange(frame, signal);
      if (error) return frameOf({ ...error.message, id });
      throw refusal(response);
    }
    if (this.#endpoint) return void response.resume();

    const sessionId = response.headers["mcp-session-id"];
    if (greeting && typeof sessionId === "string") this.#session["mcp-session-id"] = sessionId;
    const answer = isEventStream(response)
      ? await this.#follow(response, id, signal)
      : await this.#deliver(await readBody(response), id);
    if (!answer) throw new ConclaveError("unavailable", "The MCP server ended its response without a JSON-RPC answer.");
    const { result } = answer.message;
    const revision = at(result, "protocolVersion");
    if (greeting && typeof revision === "string") this.#session["mcp-protocol-version"] = revision;
    if (frame.message.method === "tools/list") this.#learn(at(result, "tools"));
    return answer;
  }

  #post(frame: Frame, signal: AbortSignal): Promise<IncomingMessage> {
    const { method, params } = frame.message;
    const stateless = statelessRevision(frame) !== undefined;
    const schema = stateless && method === "tools/call" ? this.#schemas.get(at(params, "name")) : undefined;
    const headers = {
      "content-type": "application/json",
      accept: "application/json, text/event-stream",
      ...(stateless ? statelessHeaders(frame) : this.#session),
      ...argumentHeaders(schema, at(params, "arguments")),
    };
    return this.#http.call(this.#endpoint ?? this.#url, { method: "POST", headers, body: frame.text, signal });
  }

  #get({ lastEventId }: Position, signal: AbortSignal): Promise<IncomingMessage> {
    const headers = {
      accept: "text/event-stream",
      ...this.#session,
      ...(lastEventId && { "last-event-id": lastEventId }),
    };
    return this.#http.call(this.#url, { method: "GET", headers, signal });
  }

  /** The JSON-RPC error in a refusal. If the server has forgotten the session, the link ends so that it is made anew. */
  async #errorIn(response: IncomingMessage): Promise<Frame | undefined> {
    const body = await readBody(response);
    // The specification asks for 404, but many servers answer 400.
    const forgotten = response.statusCode === 404 || (response.statusCode === 400 && /session/i.test(body));
    if (forgotten && this.#session["mcp-session-id"]) {
      this.#fail(new ConclaveError("unavailable", "The MCP server no longer knows this session."));
    }
    return parseFrames(body)?.find(({ message }) => message.error);
  }

  /** Passes on the messages in `text`, except for the answer to `id`, which it returns. */
  async #deliver(text: string, id?: RequestId): Promise<Frame | undefined> {
    const frames = text.trim() === "" ? [] : parseFrames(text.trim(), id);
    if (!frames)
      this.#events.warning(new ConclaveError("invalid_argument", "The MCP server sent text that is not JSON-RPC."));
    let answer: Frame | undefined;
    for (const frame of frames ?? []) {
      if (id !== undefined && answeredId(frame) === id) answer = { ...frame, related: undefined };
      else if (!this.#closing) await this.#events.frame(frame);
    }
    return answer;
  }

  /** Reads a stream until it ends or holds the answer to `id`. */
  async #read(response: IncomingMessage, position: Position, id?: RequestId): Promise<Frame | undefined> {
    const onRetry = (delayMs: number): void => void Object.assign(position, { retryMs: delayMs });
    for await (const event of readEvents(response, onRetry)) {
      if (event.id) position.lastEventId = event.id;
      const answer = (event.event ?? "message") === "message" ? await this.#deliver(event.data, id) : undefined;
      if (answer) return answer;
    }
    return undefined;
  }

  /** Reads a request's stream to the answer. A server that numbers its events may hang up and expect us back. */
  async #follow(response: IncomingMessage, id: RequestId, signal: AbortSignal): Promise<Frame | undefined> {
    const position: Position = {};
    let answer = await this.#read(response, position, id);
    for (let failures = 0; !answer && position.lastEventId && failures < MAX_RESUME_ATTEMPTS; ) {
      await sleep(position.retryMs ?? backoffMs(failures, 500), signal);
      const resumed = await this.#get(position, signal).catch(ignore);
      failures = resumed && isEventStream(resumed) ? 0 : failures + 1;
      if (resumed && failures === 0) answer = await this.#read(resumed, position, id);
      else if (resumed) await this.#errorIn(resumed);
    }
    return answer;
  }

  /** Keeps the GET stream open, for as long as the server offers one. */
  async #listen(opened: () => void): Promise<void> {
    const { signal } = this.#stop;
    const position: Position = {};
    for (let attempt = 0, offered = false; ; attempt++) {
      const response = await this.#get(position, signal).catch(ignore);
      opened();
      if (response && isEventStream(response)) {
        offered = true;
        attempt = 0;
        await this.#read(response, position);
      } else if (response) {
        // A server that is only busy has not said that it offers no stream.
        const busy = isTransient(response.statusCode ?? 0);
        if (!offered && !busy) return void response.destroy();
        // It may have forgotten the event, and would refuse to resume from there for ever.
        if (!busy) position.lastEventId = undefined;
        await this.#errorIn(response).catch(ignore);
      }
      await sleep(Math.max(position.retryMs ?? 0, backoffMs(attempt, 500, 30_000)), signal);
    }
  }

  /** Revision 2024-11-05: one GET stream carries all that the server says, and first of all where to post. */
  async #openOlderTransport(): Promise<boolean> {
    const found = deferred<boolean>();
    const read = async (): Promise<void> => {
      const response = await this.#get({}, this.#stop.signal);
      if (!isEventStream(response)) return void response.destroy();
      for await (const { event = "message", data } of readEvents(response)) {
        if (event === "message") await this.#deliver(data);
        if (event !== "endpoint") continue;
        const endpoint = new URL(data, this.#url);
        if (endpoint.origin !== this.#url.origin) return;
        this.#endpoint = endpoint;
        found.resolve(true);
      }
    };
    void read()
      .catch((error: unknown) => error)
      .then((error) => (this.#endpoint ? this.#fail(error) : found.resolve(false)));
    return scoped({ signals: [this.#stop.signal], timeoutMs: ENDPOINT_PATIENCE_MS }, () => found.promise);
  }

  async #listTools(call: Frame, signal: AbortSignal): Promise<void> {
    const _meta = { ...(at(call.message.params, "_meta") as object), progressToken: undefined };
    let cursor: unknown;
    for (let page = 0; page < MAX_TOOL_PAGES && (page === 0 || cursor !== undefined); page++) {
      const list = frameOf({ jsonrpc: "2.0", id: "conclave-tools", method: "tools/list", params: { _meta, cursor } });
      cursor = at((await this.#exchange(list, signal))?.message.result, "nextCursor");
    }
  }

  #learn(tools: unknown): void {
    for (const tool of Array.isArray(tools) ? tools : []) {
      if (this.#schemas.size < MAX_TOOL_SCHEMAS) this.#schemas.set(at(tool, "name"), at(tool, "inputSchema"));
    }
  }

  #fail(cause: unknown): void {
    if (this.#closing) return;
    void this.close();
    const error = asConclaveError(cause, "unavailable", "The MCP server closed its event stream.");
    this.#events.warning(error);
    this.#events.closed(error.message);
  }
}

function isOk({ statusCode = 0 }: IncomingMessage): boolean {
  return statusCode >= 200 && statusCode < 300;
}

function isTransient(status: number): boolean {
  return status === 429 || (status >= 500 && status !== 501);
}

function adviceFor(status: number): string {
  if (status === 401 || status === 403) return '"conclave mcp serve" takes its credentials with --header.';
  if (status === 413) return "The message is larger than that server takes.";
  if (isTransient(status)) return "Try again later.";
  return '"conclave mcp serve" takes its address with --url.';
}

function refusal({ statusCode = 0 }: IncomingMessage, error?: Frame): ConclaveError {
  const message = `The MCP server answered with HTTP ${statusCode}. ${adviceFor(statusCode)}`;
  return new ConclaveError("unavailable", message, { cause: error?.message.error });
}
