// How a command fails: one line with the cause and the cure, and an exit code that scripts can test.
import { inspect } from "node:util";
import { CommanderError } from "commander";
import { ConclaveError, type ErrorCode } from "../core/errors.js";
import { printable } from "../core/text.js";
import { harmless, jsonLine, paint, wantsJson } from "./output.js";

const EXIT_CODES: Record<ErrorCode, number> = {
  invalid_argument: 2,
  too_large: 2,
  not_found: 3,
  not_permitted: 4,
  unauthenticated: 4,
  untrusted: 4,
  declined: 4,
  name_taken: 4,
  invalid_token: 5,
  token_expired: 5,
  token_used: 5,
  token_revoked: 5,
  unavailable: 6,
  overloaded: 6,
  timeout: 7,
  locked: 8,
  storage: 8,
  unsupported_version: 8,
  closed: 9,
  aborted: 130,
};

export function isErrorCode(code: unknown): code is ErrorCode {
  return typeof code === "string" && Object.hasOwn(EXIT_CODES, code);
}

/** The same error, with advice that only the command can give. */
export function withCure(error: ConclaveError, cure: string): ConclaveError {
  return new ConclaveError(error.code, `${error.message} ${cure}`, { cause: error });
}

/** Any thrown value as a code and a sentence. */
export function describeError(error: unknown): { code: ErrorCode | "internal"; message: string } {
  if (error instanceof ConclaveError) return { code: error.code, message: error.message };
  const cause = error instanceof Error ? error.message : String(error);
  return { code: "internal", message: `Unexpected failure: ${cause}. Set CONCLAVE_DEBUG=1 to see where it arose.` };
}

/** Prints why the command failed, and gives its exit code. */
export function reportFailure(error: unknown): number {
  if (error instanceof CommanderError) {
    // Commander has printed the help, the version or its complaint by now.
    return error.exitCode === 0 ? 0 : EXIT_CODES.invalid_argument;
  }
  const { code, message } = describeError(error);
  printError(code, message);
  if (process.env.CONCLAVE_DEBUG) process.stderr.write(`${harmless(inspect(error))}\n`);
  return exitCodeOf(code);
}

export function exitCodeOf(code: ErrorCode | "internal"): number {
  return code === "internal" ? 1 : EXIT_CODES[code];
}

export function printError(code: string, message: string): void {
  // A token or key given in the wrong place would otherwise be quoted back, and end up in a log.
  const safe = message.replace(/(cnvk?_)[\w-]{16,}/g, "$1…");
  const label = paint("red", "error:", process.stderr);
  process.stderr.write(wantsJson() ? jsonLine({ error: { code, message: safe } }) : `${label} ${printable(safe)}\n`);
}
