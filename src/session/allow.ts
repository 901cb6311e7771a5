import type { Member } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { checkPattern, matchesPattern } from "../core/patterns.js";
import type { ListenOptions } from "./types.js";

export type Allow = (peer: Member) => boolean | Promise<boolean>;

const GROUP = "group:";

/** A listener's `allow` option as a function. A list speaks of proven names only, since anyone can claim one. */
export function checkAllow(allow: ListenOptions["allow"], hasTrust: boolean): Allow {
  if (allow === undefined) return () => true;
  if (typeof allow === "function") return allow;
  if (!Array.isArray(allow) || allow.includes(GROUP)) {
    const message = 'allow must be a function, or an array such as ["acme/team/*", "group:ops"].';
    throw new ConclaveError("invalid_argument", message);
  }
  const isGroup = (entry: unknown): boolean => typeof entry === "string" && entry.startsWith(GROUP);
  const groups = new Set(allow.filter(isGroup).map((entry) => entry.slice(GROUP.length)));
  const patterns = allow.filter((entry) => !isGroup(entry)).map((entry) => checkPattern(entry, "allow pattern"));
  if (!hasTrust) {
    const message = "An allow list needs trust, to check the names of those who dial. Set that, or rely on tokens.";
    throw new ConclaveError("invalid_argument", message);
  }
  return (peer) =>
    peer.verified &&
    (patterns.some((pattern) => matchesPattern(pattern, peer.name)) || peer.groups.some((group) => groups.has(group)));
}
