/** What went wrong, as a stable string. */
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
  override readonly name = "ConclaveError";
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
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
