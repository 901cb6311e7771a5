// The contract of an ordered, durable log. Every transport and every relay store keeps it.
import { sha256 } from "../core/crypto.js";
import type { EventSource } from "../core/events.js";

/** A topic is named by 32 lower-case hexadecimal digits. */
export const TOPIC_PATTERN = /^[0-9a-f]{32}$/;

export interface LogRecord {
  /** Greater than 0 and than that of any earlier record of the topic. Not consecutive. */
  readonly position: number;
  readonly data: Uint8Array;
}

/** The last record that a reader took. */
export interface Cursor {
  readonly position: number;
  readonly hash: Uint8Array;
}

export function recordHash(data: Uint8Array): Uint8Array {
  return sha256(data).subarray(0, 16);
}

export type LogEvent =
  /** One or more records, in order. */
  | { readonly kind: "records"; readonly records: readonly LogRecord[] }
  /** The cursor's record was dropped by age, and later ones may have been. Reading goes on after its position. */
  | { readonly kind: "expired" }
  /** The log is not the one that the cursor came from. Reading goes on from the topic's start. */
  | { readonly kind: "rewound" };

export interface Log {
  /** The largest record that `append` takes: 512 KiB, or less where the server is set lower. */
  readonly maxRecordBytes: number;
  /**
   * Resolves once the records are stored, in this order and after those of earlier calls for the topic. Waits out a lost
   * connection and then tries again, so a record may be stored twice. Rejects with `too_large`, `overloaded`,
   * `unauthenticated`, `not_permitted`, `aborted` or `closed`.
   */
  append(topic: string, records: readonly Uint8Array[], signal?: AbortSignal): Promise<void>;
  /**
   * Replays the records after the cursor (or all), then follows. It survives lost connections, checking its place
   * each time, and fetches only a bounded amount ahead of its consumer. It ends when the signal fires or the log is
   * closed, and throws only a refusal: `overloaded`, `unauthenticated` or `not_permitted`.
   */
  read(topic: string, after: Cursor | undefined, signal: AbortSignal): AsyncIterable<LogEvent>;
  /** The position of the topic's last record, or 0 if it has none. Waits out a lost connection. */
  head(topic: string, signal?: AbortSignal): Promise<number>;
  /** Rejects what is pending with `closed`, and leaves nothing running. */
  close(): Promise<void>;
}

/** The state of the link to the relay. After `reconnecting` it comes back unaided; `closed` is final. */
export type ConnectionStatus = "connected" | "reconnecting" | "closed";

/** A client's link to a log. All of its topics share one connection. */
export interface Connection extends Log, EventSource<{ status: [status: ConnectionStatus] }> {
  /** The address as tokens carry it: never with credentials. */
  readonly address: string;
  readonly status: ConnectionStatus;
  /** How far the relay's clock is ahead of this one, to about a second, if it tells. For diagnosis: nothing trusts it. */
  clockOffsetMs?(signal: AbortSignal): Promise<number | undefined>;
}

/** Keeps other objects from passing for a `Transport`. */
declare const brand: unique symbol;

/** A way to reach a relay, such as `memoryTransport()`. It has no public members. */
export interface Transport {
  /** Exists in the type alone. */
  readonly [brand]: true;
}

/** What a `Transport` is inside the library. */
export interface Connector {
  connect(): Promise<Connection>;
}

const connectors = new WeakMap<object, Connector>();

export function toTransport(connector: Connector): Transport {
  const transport = Object.freeze({}) as Transport;
  connectors.set(transport, connector);
  return transport;
}

export function connectorOf(transport: unknown): Connector | undefined {
  return connectors.get(transport as object);
}
