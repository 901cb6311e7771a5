// What both ends of proto/conclave/v1/relay.proto agree on.
import type { ErrorCode } from "../../core/errors.js";

export const PROTOCOL_VERSION = 1;
export const LINK_PATH = "/conclave.v1.Relay/Link";

/** Senders fill a frame up to this weight. Each item weighs at least 256, which also bounds their number. */
const FRAME_WEIGHT = 1024 * 1024;
export const MAX_FRAME_BYTES = FRAME_WEIGHT + 64 * 1024;
export const MAX_FRAME_ITEMS = 4096;
/** The weight of unanswered calls that a client keeps in flight. The relay stops reading at twice that. */
export const CALL_WINDOW = 8 * 1024 * 1024;

/** HTTP/2's own 64 KiB window would cap a link at that much per round trip. */
export const HTTP2_WINDOW_BYTES = 4 * 1024 * 1024;
export const HTTP2_SETTINGS = { initialWindowSize: HTTP2_WINDOW_BYTES, maxFrameSize: 256 * 1024 };

export const REFUSAL_CODES: readonly ErrorCode[] = [
  "invalid_argument",
  "too_large",
  "overloaded",
  "not_permitted",
  "storage",
];

/** The gRPC status that ends a link, by the error that it stands for. */
export const LINK_STATUS: ReadonlyMap<ErrorCode, number> = new Map([
  ["invalid_argument", 3],
  ["not_permitted", 7],
  ["overloaded", 8],
  ["unsupported_version", 9],
  ["unavailable", 14],
  ["unauthenticated", 16],
]);

/** Splits items, in order, into as few groups as fit a frame each. */
export function pack<T>(items: readonly T[], weigh: (item: T) => number): T[][] {
  const groups: T[][] = [];
  let group: T[] = [];
  let room = 0;
  for (const item of items) {
    const weight = weigh(item);
    if (weight > room) {
      group = [];
      groups.push(group);
      room = FRAME_WEIGHT;
    }
    group.push(item);
    room -= weight;
  }
  return groups;
}

/** Gives a function that runs `work` once, after the promise callbacks now due: one write for them all, and no timer. */
export function coalesced(work: () => void): () => void {
  let scheduled = false;
  const run = (): void => {
    scheduled = false;
    work();
  };
  const afterMicrotasks = (): void => process.nextTick(run);
  return () => {
    if (scheduled) return;
    scheduled = true;
    void Promise.resolve().then(afterMicrotasks);
  };
}
