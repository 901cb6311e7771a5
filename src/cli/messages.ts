// Reading messages without losing any, and showing them without trusting them.
import { isUtf8 } from "node:buffer";
import { ignore } from "../core/async.js";
import { printable } from "../core/text.js";
import type { Member } from "../index.js";
import type { HomeClient } from "./local/home-client.js";
import { shortId } from "./local/lookup.js";
import { type MessageRecord, receiptOf } from "./local/protocol.js";
import { harmless, paint, type Style, table } from "./output.js";

const NAME_STYLES: Style[] = ["cyan", "green", "magenta", "yellow", "blue"];
const ACK_TIMEOUT_MS = 10_000;

/** Marks messages as handled, even while the command is stopping. If that fails they come again, which loses nothing. */
export async function acknowledge(home: HomeClient, messages: MessageRecord[], release = false): Promise<void> {
  if (messages.length === 0 && !release) return;
  await home
    .call("ack", { receipts: messages.map(receiptOf), release }, AbortSignal.timeout(ACK_TIMEOUT_MS))
    .catch(ignore);
}

export function payloadOf({ text, base64 = "" }: MessageRecord): Buffer {
  return text === undefined ? Buffer.from(base64, "base64") : Buffer.from(text);
}

/** The message's text, unless it is a file or no UTF-8. */
export function textOf(message: MessageRecord): string | undefined {
  if (message.text !== undefined || message.headers.filename !== undefined) return message.text;
  const payload = payloadOf(message);
  return isUtf8(payload) ? payload.toString() : undefined;
}

export function formatBytes(bytes: number): string {
  if (bytes < 1024) return `${bytes} bytes`;
  return bytes < 2 ** 20 ? `${(bytes / 1024).toFixed(1)} KiB` : `${(bytes / 2 ** 20).toFixed(1)} MiB`;
}

/** What stands for a message that is no text. */
export function describeFile(message: MessageRecord, savedAs: string | undefined): string {
  const size = formatBytes(Buffer.byteLength(message.base64 ?? "", "base64"));
  const { filename } = message.headers;
  const what = filename === undefined ? "binary data" : `file "${printable(filename.slice(0, 200))}"`;
  return `[${what}, ${size}, ${savedAs ? `saved as ${savedAs}` : "not kept: use --save"}]`;
}

/** `sender: text`. Later lines are indented, so that none can pass for another sender's message. */
export function formatMessage(message: MessageRecord, savedAs: string | undefined): string {
  const { from, protocol } = message;
  const style = NAME_STYLES[Number.parseInt(from.id.slice(0, 4), 16) % NAME_STYLES.length] ?? "bold";
  const tag = protocol === "raw" ? "" : ` (${printable(protocol)})`;
  const text = (textOf(message) ?? describeFile(message, savedAs)).replaceAll("\r\n", "\n").replace(/\n$/, "");
  return `${paint(style, printable(from.name))}${tag}: ${harmless(text).replaceAll("\n", "\n  | ")}`;
}

export function describeMembers(members: Member[], ownId: string): string {
  const proof = ({ id, verified }: Member): string => (id === ownId ? "you" : verified ? "verified" : "unverified");
  return table(members.map((member) => [member.name, member.role, shortId(member.id), proof(member)]));
}
