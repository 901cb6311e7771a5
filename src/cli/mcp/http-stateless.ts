import type { ServerResponse } from "node:http";
import {
  answeredId,
  at,
  CONNECTION_CLOSED,
  cancelFrame,
  cancelledId,
  errorFrame,
  type Frame,
  frameOf,
  isObject,
  type RequestId,
} from "../../adapter/mcp/frame.js";
import { reasonOf } from "../../adapter/mcp/link.js";
import { ignore } from "../../core/async.js";
import type { ConclaveError } from "../../core/errors.js";
import { EventStream, replyJson } from "./http-reply.js";
import { RELEASE_AFTER_SILENCE_MS } from "./http-session.js";
import { type Dial, RemoteServer } from "./remote.js";

const SUBSCRIPTION_ID = "io.modelcontextprotocol/subscriptionId";
const LOG_LEVEL = "io.modelcontextprotocol/logLevel";
/** The errors to which revision 2026-07-28 gives an HTTP status. */
const STATUS: Record<number, number> = { [-32601]: 404, [-32020]: 400, [-32021]: 400, [-32022]: 400 };

interface Exchange {
  stream: EventStream;
  id: RequestId;
  progressToken: unknown;
  wantsLogs: boolean;
}

/** `holder` with one key of its `_meta` replaced, if it has that key. */
function withMeta(holder: unknown, key: string, value: unknown): unknown {
  if (!isObject(holder) || at(holder, "_meta", key) === undefined) return holder;
  return { ...holder, _meta: { ...(holder._meta as object), [key]: value } };
}

/**
 * Requests of revision 2026-07-28, which belong to no session and so share one server. Clients' ids and progress
 * tokens may collide, so each request travels under a number of ours.
 */
export class StatelessRequests {
  readonly #remote: RemoteServer;
  readonly #exchanges = new Map<unknown, Exchange>();
  readonly #releaseTimer: NodeJS.Timeout;
  #next = 1;

  constructor(dial: Dial, warning: (warning: ConclaveError) => void) {
    this.#remote = new RemoteServer(dial, { frame: (frame) => this.#route(frame), warning });
    const release = (): void => void (this.#exchanges.size === 0 && this.#remote.release());
    this.#releaseTimer = setTimeout(release, RELEASE_AFTER_SILENCE_MS).unref();
  }

  request({ message }: Frame, id: RequestId, response: ServerResponse): void {
    const ours = this.#next++;
    this.#exchanges.set(ours, {
      stream: new EventStream(response),
      id,
      progressToken: at(message.params, "_meta", "progressToken"),
      wantsLogs: at(message.params, "_meta", LOG_LEVEL) !== undefined,
    });
    response.once("close", () => {
      this.#releaseTimer.refresh();
      if (this.#exchanges.delete(ours)) this.#remote.send(cancelFrame(ours, "The client hung up.")).catch(ignore);
    });
    this.#remote
      .send(frameOf({ ...message, id: ours, params: withMeta(message.params, "progressToken", ours) }))
      .catch((error: unknown) => this.#route(errorFrame(ours, CONNECTION_CLOSED, reasonOf(error))));
  }

  /** A cancellation is dropped: its id could be any client's, and hanging up is how this revision cancels. */
  notify(frame: Frame): void {
    if (cancelledId(frame) === undefined) this.#remote.send(frame).catch(ignore);
  }

  close(): Promise<void> {
    clearTimeout(this.#releaseTimer);
    return this.#remote.close();
  }

  #route(frame: Frame): void {
    const { message } = frame;
    if (message.method === undefined) {
      this.#answer(frame);
      return;
    }
    const token = at(message.params, "progressToken");
    const exchange =
      this.#exchanges.get(at(message.params, "_meta", SUBSCRIPTION_ID) ?? token ?? frame.related) ??
      (message.method === "notifications/message" ? this.#onlyOneThatWantsLogs() : undefined);
    if (!exchange) return;
    let params = withMeta(message.params, SUBSCRIPTION_ID, exchange.id);
    if (token !== undefined) params = { ...(params as object), progressToken: exchange.progressToken };
    exchange.stream.send(frameOf({ ...message, params }));
  }

  /** A stdio server does not say which request a log line is about, and a guess could show it to another client. */
  #onlyOneThatWantsLogs(): Exchange | undefined {
    const candidates = [...this.#exchanges.values()].filter(({ wantsLogs }) => wantsLogs);
    return candidates.length === 1 ? candidates[0] : undefined;
  }

  #answer(frame: Frame): void {
    const exchange = this.#exchanges.get(answeredId(frame));
    if (!exchange) return;
    this.#exchanges.delete(answeredId(frame));
    const { stream, id } = exchange;
    const { result, error } = frame.message;
    const answer = frameOf({ ...frame.message, id, result: withMeta(result, SUBSCRIPTION_ID, id) });
    if (stream.response.headersSent) {
      stream.send(answer);
      stream.end();
    } else replyJson(stream.response, STATUS[error?.code ?? 0] ?? 200, answer);
  }
}
