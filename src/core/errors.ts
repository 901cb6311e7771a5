/**
 * What went wrong, as a stable string.
 *
 * - `invalid_argument`: a bad name, option, envelope or file.
 * - `invalid_token`: the token is cut short, mistyped, or for something else.
 * - `token_expired`, `token_used`, `token_revoked`: the token admits nobody any more.
 * - `name_taken`: another member has the name, or this agent has a channel or a listener of that name.
 * - `declined`: the invited agent said no.
 * - `not_found`: there is no such member, agent or service.
 * - `not_permitted`: this agent's role, name or credentials do not allow it.
 * - `unauthenticated`: the relay refused the credentials, or the passphrase is wrong.
 * - `untrusted`: a proof of a name, or a certificate, was not accepted.
 * - `too_large`: something exceeds its size limit.
 * - `overloaded`: a queue, a channel or the relay is full. A later try may succeed.
 * - `unavailable`: the relay or the peer cannot be reached.
 * - `timeout`, `aborted`: the wait ended, by its limit or by its signal.
 * - `closed`: the agent, channel, session or listener has ended.
 * - `locked`: another agent or relay holds the data folder.
 * - `storage`: the disk is full, or a stored file is damaged or cannot be used.
 * - `unsupported_version`: a newer release wrote it. It is left untouched.
 */
export type ErrorCode =
  | "invalid_argument"
  | "invalid_token"
  | "token_expired"
  | "token_used"
  | "token_revoked"
  | "name_taken"
  | "declined"
  | "not_found"
  | "not_permitted"
  | "unauthenticated"
  | "untrusted"
  | "too_large"
  | "overloaded"
  | "unavailable"
  | "timeout"
  | "aborted"
  | "closed"
  | "locked"
  | "storage"
  | "unsupported_version";

/** The one error that Conclave throws. Its message says what failed and what to do, and never holds a secret. */
export class ConclaveError extends Error {
  /** Always "ConclaveError". */
  override readonly name = "ConclaveError";
  /** What to branch on. The wording of `message` may change. */
  readonly code: ErrorCode;

  /** Makes an error with this code and message. */
  constructor(
    code: ErrorCode,
    message: string,
    options?: {
      /** The error behind this one. Default: none. */
      cause?: unknown;
    },
  ) {
    super(message, options);
    this.code = code;
  }
}

/** Passes a `ConclaveError` through, and wraps anything else as the cause of a new one. */
export function asConclaveError(error: unknown, code: ErrorCode, message: string): ConclaveError {
  return error instanceof ConclaveError ? error : new ConclaveError(code, message, { cause: error });
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is ConclaveError {
  return error instanceof ConclaveError && codes.includes(error.code);
}
