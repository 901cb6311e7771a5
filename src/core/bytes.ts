export const EMPTY: Uint8Array = new Uint8Array(0);

/** A `Buffer` over the same memory. */
export function view(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function hex(bytes: Uint8Array): string {
  return view(bytes).toString("hex");
}

export function utf8(text: string): Uint8Array {
  return Buffer.from(text, "utf8");
}

/** Not constant-time: for public values only. */
export function equal(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0;
}

/** A copy that keeps no larger buffer alive. */
export function copy(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes);
}
