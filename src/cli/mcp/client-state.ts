import {
  answeredId,
  at,
  cancelledId,
  type Frame,
  frameOf,
  type RequestId,
  requestId,
} from "../../adapter/mcp/frame.js";
import { type Link, MAX_OPEN_REQUESTS } from "../../adapter/mcp/link.js";
import { deferred, ignore } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { printable } from "../../core/text.js";

const LASTING = new Set(["initialize", "logging/setLevel", "resources/subscribe", "resources/unsubscribe"]);
const REPLAY_ID = "conclave-replay-";

interface Replay {
  /** Whether the frame answers a replayed request, which the client must not see. */
  takes(frame: Frame): boolean;
  /** Resolves, once the server is ready for the client's requests, with what the client should be told. */
  run(link: Link): Promise<Frame[]>;
}

/** What a client has set up with its server, and would not know to set up again: handshake, log level, subscriptions. */
export class ClientState {
  readonly #unanswered = new Map<RequestId, Frame>();
  readonly #subscriptions = new Map<unknown, Frame>();
  #initialize: Frame | undefined;
  #logLevel: Frame | undefined;

  get subscribed(): boolean {
    return this.#subscriptions.size > 0;
  }

  sent(frame: Frame): void {
    const id = requestId(frame);
    if (id === undefined) this.#unanswered.delete(cancelledId(frame) as RequestId);
    else if (LASTING.has(frame.message.method ?? "") && this.#unanswered.size < MAX_OPEN_REQUESTS) {
      this.#unanswered.set(id, frame);
    }
  }

  received(frame: Frame): void {
    const id = answeredId(frame) as RequestId;
    const request = this.#unanswered.get(id);
    this.#unanswered.delete(id);
    if (!request || frame.message.error) return;
    const { method, params } = request.message;
    if (method === "initialize") this.#initialize = request;
    else if (method === "logging/setLevel") this.#logLevel = request;
    else if (method === "resources/unsubscribe") this.#subscriptions.delete(at(params, "uri"));
    else if (this.#subscriptions.size < MAX_OPEN_REQUESTS / 2) this.#subscriptions.set(at(params, "uri"), request);
  }

  /** Undefined before the handshake, and for revisions that have none. */
  replay(): Replay | undefined {
    const initialize = this.#initialize;
    if (!initialize) return undefined;
    const settings = [...(this.#logLevel ? [this.#logLevel] : []), ...this.#subscriptions.values()];
    const again = ({ message }: Frame, index: number): Frame => frameOf({ ...message, id: `${REPLAY_ID}${index}` });
    const greeted = deferred<Frame>();
    return {
      takes(frame: Frame): boolean {
        const id = answeredId(frame);
        if (id === `${REPLAY_ID}0`) greeted.resolve(frame);
        return typeof id === "string" && id.startsWith(REPLAY_ID);
      },
      async run(link: Link): Promise<Frame[]> {
        await link.send(again(initialize, 0));
        const { result, error } = (await greeted.promise).message;
        if (error) throw new ConclaveError("unavailable", printable(String(error.message).slice(0, 1000)));
        const initialized = frameOf({ jsonrpc: "2.0", method: "notifications/initialized" });
        for (const frame of [initialized, ...settings.map((each, index) => again(each, index + 1))]) {
          link.send(frame).catch(ignore);
        }
        // The new server may offer other things than the one that the client asked.
        return ["tools", "resources", "prompts"]
          .filter((kind) => at(result, "capabilities", kind, "listChanged") === true)
          .map((kind) => frameOf({ jsonrpc: "2.0", method: `notifications/${kind}/list_changed` }));
      },
    };
  }
}
