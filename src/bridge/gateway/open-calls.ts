import { abortable, ignore } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { MAX_MESSAGE_BYTES } from "../../core/limits.js";
import { bytesOf, type Part } from "../model.js";
import type { Backend, Call, CallEvent, CallRequest } from "./call.js";

const MAX_OPEN_CALLS = 1000;
const MAX_OPEN_CALLS_PER_CALLER = 100;
/** Every front end keeps a call's events. Base64 adds a third, and an MCP result must fit in one message. */
const MAX_OUTPUT_BYTES = (MAX_MESSAGE_BYTES * 5) / 8;
const EVENT_OVERHEAD = 64;
/** How long a question may go unanswered. */
export const MAX_WAIT_MS = 3_600_000;

function sizeOf(event: CallEvent): number {
  if (event.type === "progress") return EVENT_OVERHEAD + event.text.length;
  return event.parts.reduce((sum, part) => sum + bytesOf(part).length, EVENT_OVERHEAD);
}

export interface OpenCall {
  readonly owner: string;
  /** Fires when the call ends, however it does. */
  readonly signal: AbortSignal;
  /** Whether it rests at a question. */
  readonly waiting: boolean;
  /** The next event, or `undefined` at the end. Throws if the call failed, with `aborted` if it was cancelled. */
  next(answer?: Part[]): Promise<CallEvent | undefined>;
  /** Cancels it, unless it is over. */
  end(): void;
}

/** A gateway's calls that are running or waiting for an answer. */
export class OpenCalls {
  readonly #backend: Backend;
  readonly #calls = new Map<string, OpenCall>();

  constructor(backend: Backend) {
    this.#backend = backend;
  }

  get(id: string): OpenCall | undefined {
    return this.#calls.get(id);
  }

  open(id: string, request: Omit<CallRequest, "signal">): OpenCall {
    const own = [...this.#calls.values()].filter(({ owner }) => owner === request.owner);
    if (this.#calls.size >= MAX_OPEN_CALLS || own.length >= MAX_OPEN_CALLS_PER_CALLER) {
      throw new ConclaveError("overloaded", "Too many calls are open at the gateway. Finish or cancel some.");
    }
    const stop = new AbortController();
    const events: Call = this.#backend.call({ ...request, signal: stop.signal });
    let bytes = 0;
    let patience: NodeJS.Timeout | undefined;
    const call = {
      owner: request.owner,
      signal: stop.signal,
      waiting: false,
      async next(answer?: Part[]): Promise<CallEvent | undefined> {
        clearTimeout(patience);
        call.waiting = false;
        try {
          const { done, value } = await abortable(events.next(answer), stop.signal);
          if (done) call.end();
          else bytes += sizeOf(value);
          if (bytes > MAX_OUTPUT_BYTES) throw new ConclaveError("too_large", "The call's output exceeds 40 MiB.");
          call.waiting = value?.type === "question";
          if (call.waiting) patience = setTimeout(call.end, MAX_WAIT_MS).unref();
          return value ?? undefined;
        } catch (error) {
          call.end();
          throw error;
        }
      },
      end: (): void => {
        if (stop.signal.aborted) return;
        clearTimeout(patience);
        this.#calls.delete(id);
        stop.abort(new ConclaveError("aborted", "The call was cancelled."));
        events.return().catch(ignore);
      },
    };
    this.#calls.set(id, call);
    return call;
  }

  endAll(): void {
    for (const call of this.#calls.values()) call.end();
  }
}
