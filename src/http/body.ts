// One direction of one stream. A body moves only as far as its reader has given credit, so the session is always read
// at once and a slow body never holds up another.
import { Condition, ignore, onAbort, throwIfAborted } from "../core/async.js";
import { copy } from "../core/bytes.js";
import { ConclaveError } from "../core/errors.js";
import { violation } from "./frame.js";

/** What a body may send before anyone reads it. */
const FIRST_WINDOW_BYTES = 64 * 1024;
/** How far it may run ahead of a reader. */
const WINDOW_BYTES = 1024 * 1024;
const MAX_DATA_BYTES = 128 * 1024;
/** Charged for each frame on top of its length, so that a window bounds the memory of tiny chunks too. */
export const FRAME_COST = 256;

export class IncomingBody {
  readonly stream: ReadableStream<Uint8Array>;
  readonly #grant: (bytes: number) => void;
  readonly #changed = new Condition();
  #chunks: Uint8Array[] = [];
  #credit = FIRST_WINDOW_BYTES;
  /** Credit that is due but not yet sent. It starts so that the first read opens the whole window. */
  #owed = WINDOW_BYTES - FIRST_WINDOW_BYTES;
  #outcome: "ended" | "cancelled" | { error: unknown } | undefined;

  constructor(grant: (bytes: number) => void, onCancel: () => void) {
    this.#grant = grant;
    const cancel = (): void => {
      this.#chunks = [];
      this.#outcome = "cancelled";
      this.#changed.notify();
      onCancel();
    };
    this.stream = new ReadableStream({ pull: (controller) => this.#pull(controller), cancel }, { highWaterMark: 0 });
  }

  push(chunk: Uint8Array): void {
    this.#credit -= chunk.length + FRAME_COST;
    if (this.#credit < 0) throw violation("sent more of a body than it had credit for");
    if (this.#outcome || chunk.length === 0) return;
    this.#chunks.push(copy(chunk));
    this.#changed.notify();
  }

  end(): void {
    this.#outcome ??= "ended";
    this.#changed.notify();
  }

  /** The reader gets what has arrived and then the error, so a cut body never looks complete. */
  fail(error: unknown): void {
    this.#outcome ??= { error };
    this.#changed.notify();
  }

  /** The reader gets the error next. */
  abort(error: unknown): void {
    if (!this.#outcome) this.#chunks = [];
    this.fail(error);
  }

  async #pull(controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> {
    while (this.#chunks.length === 0 && !this.#outcome) await this.#changed.wait();
    const chunk = this.#chunks.shift();
    if (chunk) {
      this.#owed += chunk.length + FRAME_COST;
      controller.enqueue(chunk);
      if (this.#outcome || this.#owed < WINDOW_BYTES / 4) return;
      this.#credit += this.#owed;
      this.#grant(this.#owed);
      this.#owed = 0;
    } else if (this.#outcome === "ended") {
      controller.close();
    } else if (typeof this.#outcome === "object") {
      controller.error(this.#outcome.error);
    }
  }
}

export class OutgoingBody {
  readonly #changed = new Condition();
  #credit = FIRST_WINDOW_BYTES;

  grant(bytes: number): void {
    this.#credit += bytes;
    this.#changed.notify();
  }

  /** Reads `source` only as fast as `write` and the credit allow. The signal cancels the source. */
  async pump(
    source: ReadableStream<Uint8Array>,
    write: (piece: Uint8Array) => Promise<void>,
    signal: AbortSignal,
  ): Promise<void> {
    const reader = source.getReader();
    const stop = onAbort(signal, () => void reader.cancel(signal.reason).catch(ignore));
    try {
      for (let next = await reader.read(); !next.done; next = await reader.read()) {
        if (!(next.value instanceof Uint8Array)) {
          throw new ConclaveError("invalid_argument", "A body's stream must yield Uint8Arrays. Encode text first.");
        }
        for (let rest = next.value; rest.length > 0; ) {
          while (this.#credit <= FRAME_COST) await this.#changed.wait(signal);
          const size = Math.min(rest.length, this.#credit - FRAME_COST, MAX_DATA_BYTES);
          this.#credit -= size + FRAME_COST;
          await write(rest.subarray(0, size));
          rest = rest.subarray(size);
        }
      }
      throwIfAborted(signal);
    } catch (error) {
      reader.cancel(error).catch(ignore);
      throw error;
    } finally {
      stop();
    }
  }
}
