import { backoffMs, sleep } from "../core/async.js";
import { asConclaveError, type ConclaveError, hasCode } from "../core/errors.js";
import type { Conversation, Envelope, Message } from "../index.js";

export interface Delivery {
  source: Message;
  /** The same each time that the source message is read, so the target takes it once. */
  id: string;
  envelope: Envelope;
}

interface Outcome {
  /** The target will never take these; it goes on taking others. */
  refused: Array<{ source: Message; error: ConclaveError }>;
  /** Set if the target takes nothing more. */
  failure?: { error: ConclaveError; undelivered: Message[] };
}

interface Rejection {
  delivery: Delivery;
  error: unknown;
}

const isTransient = (error: unknown): boolean => hasCode(error, "overloaded", "unavailable", "timeout");
const isPermanent = (error: unknown): error is ConclaveError => hasCode(error, "too_large", "invalid_argument");

/** Starts the sends together, so that they share records, but none after one that is turned away at the door. */
async function attempt(target: Conversation, deliveries: Delivery[], signal: AbortSignal): Promise<Rejection[]> {
  const sends: Array<Promise<Rejection | undefined>> = [];
  let blocked: unknown;
  for (const delivery of deliveries) {
    const sending = blocked ? Promise.reject(blocked) : target.send(delivery.envelope, { id: delivery.id, signal });
    sends.push(
      sending.then(
        () => undefined,
        (error) => ({ delivery, error }),
      ),
    );
    // The race is lost by a send that is still pending, and won by one that was rejected on the spot.
    await Promise.race([sending, undefined]).catch((error) => {
      if (!isPermanent(error)) blocked = error;
    });
  }
  return (await Promise.all(sends)).filter((rejection) => rejection !== undefined);
}

/** Sends in order, and waits out a target that is full or away. */
export async function deliver(target: Conversation, deliveries: Delivery[], signal: AbortSignal): Promise<Outcome> {
  const refused: Outcome["refused"] = [];
  let waiting = deliveries;
  try {
    for (let round = 0; waiting.length > 0; round++) {
      if (round > 0) await sleep(backoffMs(round - 1), signal);
      const rejections = await attempt(target, waiting, signal);
      waiting = [];
      for (const { delivery, error } of rejections) {
        if (isPermanent(error)) refused.push({ source: delivery.source, error });
        else waiting.push(delivery);
      }
      const fatal = rejections.find(({ error }) => !isPermanent(error) && !isTransient(error));
      if (fatal) throw fatal.error;
    }
    return { refused };
  } catch (cause) {
    const error = asConclaveError(cause, "unavailable", "The target failed.");
    return { refused, failure: { error, undelivered: waiting.map(({ source }) => source) } };
  }
}
