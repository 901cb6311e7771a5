import { ConclaveError } from "../core/errors.js";
import type { RelayLimits } from "./options.js";

export type Limits = Required<RelayLimits>;

const BURST_SECONDS = 2;

function overLimit(what: string, advice: string): ConclaveError {
  return new ConclaveError("overloaded", `The relay's limit of ${what} for this principal is reached. ${advice}`);
}

/** One principal's use of the relay. */
export class Tenant {
  readonly name: string;
  readonly #limits: Limits;
  #connections = 0;
  #topics = 0;
  /** The weight appended that the rate has not yet paid for, as of `#debtAtMs`. */
  #debt = 0;
  #debtAtMs = 0;

  constructor(name: string, limits: Limits) {
    this.name = name;
    this.#limits = limits;
  }

  /** Whether forgetting this tenant would change nothing. */
  get idle(): boolean {
    return this.#connections === 0 && this.#topics === 0 && this.#currentDebt() === 0;
  }

  connect(): void {
    const max = this.#limits.connections;
    if (this.#connections >= max) throw overLimit(`${max} connections`, "Close some, or raise --max-connections.");
    this.#connections++;
  }

  disconnect(): void {
    this.#connections--;
  }

  follow(): void {
    const max = this.#limits.topics;
    if (this.#topics >= max) throw overLimit(`${max} followed topics`, "Close some, or raise --max-topics.");
    this.#topics++;
  }

  unfollow(): void {
    this.#topics--;
  }

  /** The last append that passes may overdraw, so that no record is too large for a low rate. */
  spend(weight: number): void {
    const rate = this.#limits.appendBytesPerSecond;
    if (rate === Infinity) return;
    if (this.#currentDebt() >= rate * BURST_SECONDS) {
      throw overLimit(`${rate} bytes a second`, "Slow down, or raise --max-append-rate.");
    }
    this.#debt += weight;
  }

  #currentDebt(): number {
    const now = performance.now();
    if (this.#debt > 0) {
      this.#debt = Math.max(0, this.#debt - ((now - this.#debtAtMs) / 1000) * this.#limits.appendBytesPerSecond);
    }
    this.#debtAtMs = now;
    return this.#debt;
  }
}

export class Tenants {
  readonly #limits: Limits;
  readonly #byName = new Map<string, Tenant>();

  constructor(limits: Limits) {
    this.#limits = limits;
  }

  /** Counts a connection, or throws `overloaded`. */
  connect(name: string): Tenant {
    const tenant = this.#byName.get(name) ?? new Tenant(name, this.#limits);
    tenant.connect();
    this.#byName.set(name, tenant);
    return tenant;
  }

  forgetIdle(): void {
    for (const [name, tenant] of this.#byName) if (tenant.idle) this.#byName.delete(name);
  }
}
