import { ignore } from "../core/async.js";
import type { RelayLogger } from "./options.js";

export const LOG_LEVELS = ["debug", "info", "warn", "error"] as const;
export const SILENT: RelayLogger = { debug: ignore, info: ignore, warn: ignore, error: ignore };

const MAX_LINES_PER_PERIOD = 20;

/** For the lines that clients cause, so that a flood of bad requests cannot fill the operator's disk. */
export class RationedLogger {
  readonly #logger: RelayLogger;
  readonly #counts = { warn: 0, error: 0 };

  constructor(logger: RelayLogger) {
    this.#logger = logger;
  }

  debug(fields: object, message: string): void {
    this.#logger.debug(fields, message);
  }

  warn(fields: object, message: string): void {
    if (++this.#counts.warn <= MAX_LINES_PER_PERIOD) this.#logger.warn(fields, message);
  }

  error(fields: object, message: string): void {
    if (++this.#counts.error <= MAX_LINES_PER_PERIOD) this.#logger.error(fields, message);
  }

  /** Says how many lines were left out, and begins the next period. */
  renew(): void {
    for (const level of ["warn", "error"] as const) {
      const omitted = this.#counts[level] - MAX_LINES_PER_PERIOD;
      if (omitted > 0) this.#logger[level]({ omitted }, "Further lines of this level were left out.");
      this.#counts[level] = 0;
    }
  }
}
