// Shows messages, members and events, without trusting their text.
import { isUtf8 } from "node:buffer";
import { printable } from "../../core/text.js";
import type { Member } from "../../index.js";
import { shortId } from "../local/lookup.js";
import type { HomeEvent, MessageRecord } from "../local/protocol.js";
import { harmless, jsonLine, paint, type Style, table } from "../output.js";

const NAME_STYLES: Style[] = ["cyan", "green", "magenta", "yellow", "blue"];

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

/** The line that `--json` prints. The path of a saved file stands for its bytes. */
export function messageAsJson(message: MessageRecord, savedAs: string | undefined): string {
  return jsonLine(savedAs ? { ...message, base64: undefined, file: savedAs } : message);
}

export function describeMembers(members: Member[], ownId: string): string {
  const proof = ({ id, verified }: Member): string => (id === ownId ? "you" : verified ? "verified" : "unverified");
  return table(members.map((member) => [member.name, member.role, shortId(member.id), proof(member)]));
}

const ENDINGS: Record<string, string> = {
  removed: "A moderator removed this agent from",
  left: "This agent left",
  deleted: "A moderator deleted",
};

/** An event as a sentence. */
export function describeEvent(event: HomeEvent): string {
  switch (event.event) {
    case "status":
      return event.status === "connected" ? "Connected to the relay." : "Lost the relay. Waiting for it to come back…";
    case "warning":
      return event.message;
    case "gap":
      return `Messages of ${event.channel} may be missing. ${event.message}`;
    case "closed":
      return `${ENDINGS[event.reason] ?? "This agent is no longer in"} ${event.channel}.`;
    case "role":
      return `${event.member.name} is now a ${event.member.role} of ${event.channel}.`;
    case "healed":
      return `${event.member.name} has a fresh seat in ${event.channel}.`;
    default:
      return `${event.member.name} ${event.event} ${event.channel}.`;
  }
}
