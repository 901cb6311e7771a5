// A session's control messages: where they go, and their repetition until they are answered.
import { deferred, ignore, scoped, sleep } from "../core/async.js";
import type { Address } from "./address.js";
import { type Command, type ControlFrame, type Endpoint, type Route, randomMessageId } from "./endpoint.js";
import { SessionType } from "./generated/dataplane.js";
import type { Settings } from "./settings.js";

/** One member, or everyone by one of a group's two names. */
export type Target = Address | "data" | "control";

export interface Request<Answer> {
  readonly to: Target;
  readonly command: Command;
  /** Looks at each frame that has the request's id. Anything but `undefined` ends the request. */
  readonly answer: (frame: ControlFrame) => Answer | undefined;
  /** Ends the request without an answer. It is asked before each transmission. */
  readonly needless?: () => boolean;
  /** Members who also get each retransmission under their own name. */
  readonly stragglers?: () => Address[];
  /** Goes on until the signal fires, and not only for the session's number of retries. */
  readonly patient?: boolean;
  readonly messageId?: number;
  readonly metadata?: Record<string, string>;
  readonly signal?: AbortSignal | undefined;
}

export class Exchange {
  readonly settings: Settings;
  /** The other side of a point-to-point session, once it is known. */
  counterpart: Address | undefined;
  readonly #endpoint: Endpoint;
  readonly #lifetime: AbortSignal;
  readonly #open = new Set<{ messageId: number; offer(frame: ControlFrame): void }>();

  constructor(endpoint: Endpoint, settings: Settings, lifetime: AbortSignal) {
    this.#endpoint = endpoint;
    this.settings = settings;
    this.#lifetime = lifetime;
  }

  route(messageId: number, target: Target): Route {
    const { sessionId, group } = this.settings;
    const sessionType = group ? SessionType.MULTICAST : SessionType.POINT_TO_POINT;
    if (typeof target !== "string") return { sessionType, sessionId, messageId, to: target };
    const to = group?.[target] ?? (this.counterpart as Address);
    return { sessionType, sessionId, messageId, to, broadcast: group !== undefined };
  }

  tell(to: Target, command: Command): void {
    void this.#endpoint.sendCommand(this.route(randomMessageId(), to), command);
  }

  /** Gives `undefined` if no answer came. Retries are not used up while the link is down. */
  async ask<Answer>(request: Request<Answer>): Promise<Answer | undefined> {
    const { messageId = randomMessageId(), command, metadata, patient, needless } = request;
    const { intervalMs, maxRetries } = this.settings.retry;
    const outcome = deferred<Answer | undefined>();
    const open = {
      messageId,
      offer(frame: ControlFrame): void {
        const answer = request.answer(frame);
        if (answer !== undefined) outcome.resolve(answer);
      },
    };
    const repeat = async (signal: AbortSignal): Promise<void> => {
      for (let retries = 0; (patient || retries <= maxRetries) && !needless?.(); retries++) {
        if (!this.#endpoint.link.connected) await this.#endpoint.link.whenConnected(signal);
        for (const to of [request.to, ...((retries > 0 && request.stragglers?.()) || [])]) {
          void this.#endpoint.sendCommand({ ...this.route(messageId, to), metadata }, command);
        }
        await sleep(intervalMs, signal);
      }
      outcome.resolve(undefined);
    };
    this.#open.add(open);
    try {
      return await scoped({ signals: [request.signal, this.#lifetime] }, (signal) => {
        repeat(signal).catch(ignore);
        return outcome.promise;
      });
    } finally {
      this.#open.delete(open);
    }
  }

  offer(frame: ControlFrame): void {
    for (const open of this.#open) if (open.messageId === frame.messageId) open.offer(frame);
  }
}
