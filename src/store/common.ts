import { ConclaveError } from "../core/errors.js";

/** The keys under a prefix that come after `after`, as a half-open range. Keys are printable ASCII. */
export function keyRange(prefix: string, after?: string): [from: string, to: string] {
  return [after !== undefined && after >= prefix ? `${after}\x01` : prefix, `${prefix}\x7f`];
}

export function storeClosed(): ConclaveError {
  return new ConclaveError("closed", "The agent is closed, and its store with it. Create a new agent.");
}
