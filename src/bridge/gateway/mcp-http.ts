import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { isJSONRPCRequest, type JSONRPCMessage } from "@modelcontextprotocol/sdk/types.js";
import { abortable, ignore, nextTurn } from "../../core/async.js";

const GOODBYE_MS = 2000;

type SendOptions = Parameters<StreamableHTTPClientTransport["send"]>[1];

/** `fetch`, which calls `ended` with the request's body once an event stream that answers a POST is over. */
function watchingStreams(ended: (body: string) => void): typeof fetch {
  return async (url, init) => {
    const response = await fetch(url, init);
    const { body, headers } = response;
    const request = init?.body;
    if (typeof request !== "string" || !body || !/event-stream/i.test(headers.get("content-type") ?? ""))
      return response;
    const { readable, writable } = new TransformStream();
    // The turn lets the SDK parse the last events.
    void body
      .pipeTo(writable)
      .catch(ignore)
      .then(nextTurn)
      .then(() => ended(request));
    return new Response(readable, response);
  };
}

/**
 * The SDK leaves a request waiting for good when its stream ends without the answer and cannot be resumed. This
 * transport closes then, which fails the request.
 */
export class HttpTransport extends StreamableHTTPClientTransport {
  /** The unanswered requests by id, and whether the server has given an event id to resume each from. */
  readonly #resumable = new Map<unknown, boolean>();
  #closing: Promise<void> | undefined;

  constructor(url: string) {
    super(new URL(url), { fetch: watchingStreams((body) => this.#streamEnded(JSON.parse(body).id)) });
    // The SDK's client keeps these handlers when it adds its own.
    this.onmessage = (message) => void ("method" in message || this.#resumable.delete(message.id));
    this.onerror = ({ message }) => {
      if (message.startsWith("Maximum reconnection") && [...this.#resumable.values()].includes(true)) void this.close();
    };
  }

  override async send(message: JSONRPCMessage | JSONRPCMessage[], options?: SendOptions): Promise<void> {
    if (!isJSONRPCRequest(message)) {
      // A cancelled request gets no answer.
      if ("method" in message && message.method === "notifications/cancelled") {
        this.#resumable.delete(message.params?.requestId);
      }
      return super.send(message, options);
    }
    const { id } = message;
    const onresumptiontoken = (): void => void (this.#resumable.has(id) && this.#resumable.set(id, true));
    this.#resumable.set(id, false);
    try {
      await super.send(message, { ...options, onresumptiontoken });
    } catch (error) {
      this.#resumable.delete(id);
      throw error;
    }
  }

  /** The SDK's own `close` leaves the session open on the server. */
  override close(): Promise<void> {
    this.#closing ??= abortable(this.terminateSession(), AbortSignal.timeout(GOODBYE_MS))
      .catch(ignore)
      .then(() => super.close());
    return this.#closing;
  }

  #streamEnded(id: unknown): void {
    if (this.#resumable.get(id) === false) void this.close();
  }
}
