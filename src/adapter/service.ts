/** Something that answers a listener's callers. */
export interface Service extends AsyncDisposable {
  /** Closes the listener and its sessions. */
  close(): Promise<void>;
}

export function service(close: () => Promise<void>): Service {
  return { close, [Symbol.asyncDispose]: close };
}
