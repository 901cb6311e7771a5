// The payloads and loops that both systems' workers share, so that both do the same work.
import { now } from "./workers.mjs";

const FILL = 7;

/** A payload begins with its number. One of a single byte ends a run. */
export function numbered(number, size) {
  const payload = Buffer.allocUnsafe(size).fill(FILL);
  payload.writeUInt32BE(number);
  return payload;
}

export const STOP = Buffer.of(0);

/** Counts and checks what one receiver gets. */
export class Count {
  received = 0;
  sum = 0;
  disordered = 0;
  last = 0;

  constructor(size) {
    this.size = size;
  }

  /** Says whether the run goes on. */
  take(bytes) {
    if (bytes.length === 1) {
      this.last = now();
      return false;
    }
    if (bytes.length !== this.size || bytes[4] !== FILL || bytes.at(-1) !== FILL)
      throw new Error("A payload is damaged.");
    const number = bytes[0] * 2 ** 24 + (bytes[1] << 16) + (bytes[2] << 8) + bytes[3];
    if (number !== this.received) this.disordered++;
    this.received++;
    this.sum += number;
    return true;
  }
}

/** Keeps `window` sends under way for a time. */
export async function sendFor(send, { size, window, seconds }) {
  const start = now();
  let sent = 0;
  let going = true;
  setTimeout(() => (going = false), seconds * 1000);
  const lane = async () => {
    do await send(numbered(sent++, size));
    while (going);
  };
  await Promise.all(Array.from({ length: window }, lane));
  await send(STOP);
  return { sent, start };
}

/** The times of round trips, one after another. */
export async function pingFor(trip, { size, seconds }) {
  const times = [];
  for (const end = now() + seconds * 1000; now() < end; ) {
    const start = now();
    await trip(numbered(times.length, size));
    times.push(now() - start);
  }
  return times;
}
