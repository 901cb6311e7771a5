import { ConclaveError } from "../core/errors.js";
import type { Address } from "./address.js";

/** A node ends the stream of a client whose frame exceeds 4 MiB. This leaves room for headers and encryption. */
export const MAX_PAYLOAD_BYTES = 4_000_000;
/** How many of its messages a sender keeps for repairing gaps, as official clients do. */
export const HISTORY_LENGTH = 512;
/** Ids below this count a sender's messages, and wrap. Those from here up are random, and mark directed messages. */
export const SEQUENCE_SPAN = 2 ** 31;
export const HEARTBEAT_MS = 10_000;
export const DEFAULT_TIMEOUT_MS = 30_000;

export interface Retry {
  readonly intervalMs: number;
  readonly maxRetries: number;
}

export const DEFAULT_RETRY: Retry = { intervalMs: 1000, maxRetries: 10 };
export const RETRY_LIMITS = { minIntervalMs: 10, maxIntervalMs: 60_000, maxRetries: 10_000 };

/** What a moderator decides for a session and tells those whom it invites. */
export interface Settings {
  readonly sessionId: number;
  /** Absent in a point-to-point session. */
  readonly group: { readonly data: Address; readonly control: Address } | undefined;
  readonly retry: Retry;
  /** Whether data is acknowledged and retransmitted. Control messages always are. */
  readonly reliable: boolean;
  readonly encrypted: boolean;
}

export function wholeNumber(value: number, what: string, min: number, max: number): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  throw new ConclaveError("invalid_argument", `${what} must be a whole number from ${min} to ${max}.`);
}

export function checkTimeout(timeoutMs: number, what = "timeoutMs"): number {
  if (typeof timeoutMs === "number" && timeoutMs >= 0) return timeoutMs;
  throw new ConclaveError("invalid_argument", `${what} must be a number of milliseconds, zero or more.`);
}
