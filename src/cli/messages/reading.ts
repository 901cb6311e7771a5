// Reads messages without losing any.
import { abortable, ignore, throwIfAborted } from "../../core/async.js";
import { hasCode } from "../../core/errors.js";
import type { HomeClient } from "../local/home-client.js";
import { type GapEvent, type MessageRecord, receiptOf } from "../local/protocol.js";
import { saveFile } from "./saving.js";

const BATCH = 256;
const WAIT_MS = 60_000;
const ACK_TIMEOUT_MS = 10_000;
/** After a holder is killed, the next one gives its last messages again. This many are recognised. */
const REMEMBERED = 16 * BATCH;

interface ReadOptions {
  /** A channel's id or name. Default: all. */
  channel?: string | undefined;
  count?: number | undefined;
  /** With 0, it reads what is waiting. */
  timeoutMs?: number | undefined;
  /** The folder for files. */
  save?: string | undefined;
  signal: AbortSignal;
  /** Resolves with whether the message was shown. If not, it stays unread and reading ends. */
  show(message: MessageRecord, savedAs: string | undefined): Promise<boolean>;
  onGap(gap: GapEvent): void;
}

/** Marks messages as handled, even while the command is stopping. If that fails they come again, which loses nothing. */
export async function acknowledge(home: HomeClient, messages: MessageRecord[], release = false): Promise<void> {
  if (messages.length === 0 && !release) return;
  await home
    .call("ack", { receipts: messages.map(receiptOf), release }, AbortSignal.timeout(ACK_TIMEOUT_MS))
    .catch(ignore);
}

/** Reads until the count, the timeout or the signal, and resolves with the number shown. */
export async function readMessages(home: HomeClient, options: ReadOptions): Promise<number> {
  const { count = Number.POSITIVE_INFINITY, timeoutMs = Number.POSITIVE_INFINITY, save, signal } = options;
  const deadline = performance.now() + timeoutMs;
  const recent = new Set<string>();
  let { channel } = options;
  let shown = 0;

  try {
    while (shown < count) {
      const wait = Math.max(0, Math.min(WAIT_MS, deadline - performance.now()));
      const { messages, gaps } = await home.call(
        "receive",
        { channel, max: Math.min(BATCH, count - shown), timeoutMs: wait },
        signal,
      );
      for (const gap of gaps) options.onGap(gap);
      const handled: MessageRecord[] = [];
      try {
        for (const message of messages) {
          throwIfAborted(signal);
          const receipt = receiptOf(message);
          if (!recent.has(receipt)) {
            if (!(await abortable(options.show(message, save && saveFile(save, message)), signal))) return shown;
            shown++;
            recent.add(receipt);
          }
          handled.push(message);
          if (channel) channel = message.channelId;
        }
      } finally {
        await acknowledge(home, handled);
      }
      for (const receipt of recent) {
        if (recent.size <= REMEMBERED) break;
        recent.delete(receipt);
      }
      if (timeoutMs === 0 ? messages.length + gaps.length === 0 : performance.now() >= deadline) break;
    }
  } catch (error) {
    if (!(signal.aborted && hasCode(error, "aborted"))) throw error;
  }
  return shown;
}
