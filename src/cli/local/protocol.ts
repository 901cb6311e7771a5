// What travels on a home's local socket: one JSON object a line. docs/local-socket.md describes it.
import { createHash } from "node:crypto";
import { lstatSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import type { Readable } from "node:stream";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import type { CloseReason, Gap, Member, Role } from "../../index.js";
import { inFolder } from "../home.js";

export const PROTOCOL_VERSION = 1;
/** Room for the largest message as base64. */
const MAX_LINE_BYTES = 96 * 2 ** 20;
/** macOS allows 104 bytes, and Linux cuts a longer path short without a word. */
const MAX_SOCKET_PATH_BYTES = 100;

/** The first line that a client gets. */
export interface Hello {
  version: number;
  name: string;
  id: string;
  relay: string;
  pid: number;
}

export interface ChannelInfo {
  name: string;
  id: string;
  role: Role;
  members: number;
  epoch: number;
  fingerprint: string;
  state: "ok" | "catching_up" | "healing";
  hasUnread: boolean;
  unconfirmed: number;
}

/** A message as JSON. It has `text` or `base64`, never both. */
export interface MessageRecord {
  channel: string;
  channelId: string;
  id: string;
  from: Member;
  sentAt: string;
  protocol: string;
  contentType?: string | undefined;
  headers: Record<string, string>;
  text?: string;
  base64?: string;
}

export type HomeEvent =
  | { event: "status"; status: "connected" | "reconnecting" }
  | { event: "warning"; code: string; message: string }
  | { event: "joined" | "left" | "role" | "healed"; channel: string; channelId: string; member: Member }
  | ({ event: "gap"; channel: string; channelId: string } & Gap)
  | { event: "closed"; channel: string; channelId: string; reason: CloseReason };

export type GapEvent = Extract<HomeEvent, { event: "gap" }>;

/** What acknowledges a message. It is the same whichever process holds the home. */
export function receiptOf(message: Pick<MessageRecord, "channelId" | "from" | "id">): string {
  return `${message.channelId}:${message.from.id}:${message.id}`;
}

/** The socket of a home, inside a folder that only this user can enter. The folder is created if need be. */
export function socketPath(home: string): string {
  let path = join(home, "run", "socket");
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    // Not $TMPDIR: every command must arrive at the same path, whatever its environment.
    const shared = process.platform === "win32" ? tmpdir() : "/tmp";
    path = join(shared, `conclave-${process.getuid?.()}`, createHash("sha256").update(home).digest("hex").slice(0, 32));
  }
  const folder = dirname(path);
  const stats = inFolder(folder, () => lstatSync(folder));
  if (!process.getuid || (stats.isDirectory() && stats.uid === process.getuid() && (stats.mode & 0o077) === 0)) {
    return path;
  }
  throw new ConclaveError(
    "storage",
    `${quoted(folder, 300)} is not private to this user. Delete it, or chmod it to 700.`,
  );
}

/** The lines of a stream, read no faster than they are taken. A last line without its end is dropped. */
export async function* linesOf(stream: Readable): AsyncGenerator<string> {
  let parts: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of stream.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    let start = 0;
    for (let end = chunk.indexOf(10); end >= 0; end = chunk.indexOf(10, start)) {
      const line = Buffer.concat([...parts, chunk.subarray(start, end)]).toString();
      [parts, bytes, start] = [[], 0, end + 1];
      yield line;
    }
    parts.push(chunk.subarray(start));
    bytes += chunk.length - start;
    if (bytes > MAX_LINE_BYTES) throw new ConclaveError("too_large", "A line exceeds 96 MiB. Send less at a time.");
  }
}
