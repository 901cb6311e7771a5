import type { ErrorCode } from "../core/errors.js";
import type { Log } from "../transport/log.js";
import type { RationedLogger } from "./logger.js";

/** The log behind a relay. */
export interface Backend {
  readonly kind: "memory" | "sqlite" | "nats";
  readonly log: Log;
  /** `log.append`, charged to a principal where the store keeps such accounts. */
  append(principal: string, topic: string, records: readonly Uint8Array[], signal: AbortSignal): Promise<void>;
  /** False while the store is out of reach, so that clients go to another relay. */
  reachable(): boolean;
  /** False also while the store fails to write. */
  healthy(): boolean;
  /** Undefined where the records are kept elsewhere. */
  storedBytes(): number | undefined;
  /** Housekeeping, once a second. */
  tidy(): void;
}

/** Plain numbers, so that counting costs nothing when nobody collects metrics. */
export class Stats {
  connections = 0;
  subscriptions = 0;
  appendedRecords = 0;
  appendedBytes = 0;
  deliveredRecords = 0;
  deliveredBytes = 0;
  readonly refusals = new Map<ErrorCode, number>();

  refused(code: ErrorCode): void {
    this.refusals.set(code, (this.refusals.get(code) ?? 0) + 1);
  }
}

/** What all the links of a relay share. */
export interface Context {
  readonly backend: Backend;
  readonly stats: Stats;
  readonly logger: RationedLogger;
}
