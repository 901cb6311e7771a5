// Each bridge adds a hop to one header: who it had the message from, and where. That names the original sender and
// stops loops.
import { randomUUID } from "node:crypto";
import { z } from "zod";
import { isObject, parseAs } from "../adapter/shapes.js";
import { utf8, view } from "../core/bytes.js";
import { sha256 } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import type { Conversation, Message } from "../index.js";
import { dataOrText } from "./model.js";

export const ROUTE_HEADER = "conclave-route";
const VERSION = 1;
const MAX_HOPS = 16;

const route = z.object({
  hops: z.array(z.object({ from: z.string().max(512), at: z.string().max(64) })).max(MAX_HOPS),
});

interface Hop {
  /** The member that the bridge had the message from. */
  from: string;
  /** From `placeOf`. */
  at: string;
}

/** 128 bits that stand for a list of strings. */
export function digest(...fields: string[]): Buffer {
  return view(sha256(utf8(JSON.stringify(fields)))).subarray(0, 16);
}

const localKeys = new WeakMap<Conversation, string>();

/** The same for every member of a channel or SLIM group. A session has no shared name, so it gets a local one. */
function keyOf(conversation: Conversation): string {
  const { id, name } = conversation as { id?: unknown; name?: unknown };
  const shared = id ?? name;
  if (typeof shared === "string") return shared;
  const key = localKeys.get(conversation) ?? randomUUID();
  localKeys.set(conversation, key);
  return key;
}

/** One protocol on one conversation. It is a hash, so that other channels learn no channel's id. */
export function placeOf(conversation: Conversation, protocol: string): string {
  return digest("place", keyOf(conversation), protocol).toString("base64url");
}

export function readHops(message: Pick<Message, "headers">): Hop[] {
  const header = message.headers[ROUTE_HEADER];
  if (header === undefined) return [];
  const content = dataOrText(header);
  const value = content.kind === "data" ? content.data : undefined;
  if (isObject(value) && Number(value.version) > VERSION) {
    throw new ConclaveError("unsupported_version", "A newer bridge forwarded it. Upgrade agent-conclave.");
  }
  return parseAs(route, value, `${ROUTE_HEADER} header`).hops;
}

export function writeHops(hops: Hop[]): string {
  if (hops.length <= MAX_HOPS) return JSON.stringify({ version: VERSION, hops });
  throw new ConclaveError("too_large", `It has already crossed ${MAX_HOPS} bridges. Shorten the chain.`);
}

/**
 * The names that a message passed through: its original sender first, then each bridge. Only the last, `from`, is
 * proven; each other is the claim of the one after it. A route that cannot be read counts as none.
 */
export function routeOf(message: Pick<Message, "from" | "headers">): string[] {
  try {
    return [...readHops(message).map((hop) => hop.from), message.from.name];
  } catch {
    return [message.from.name];
  }
}
