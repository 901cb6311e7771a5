// Finds what a user means by a channel or a member.
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";

interface Named {
  readonly name: string;
  readonly id: string;
}

const MIN_ID_PREFIX = 8;
const MAX_LISTED = 5;

export function shortId(id: string): string {
  return id.slice(0, 12);
}

/** Those with this name or id, else those whose id begins, or whose name ends, with it. */
function matching<T extends Named>(all: T[], wanted: string): T[] {
  const text = wanted.normalize("NFC");
  const exact = all.filter(({ name, id }) => name === text || id === text);
  if (exact.length > 0) return exact;
  return all.filter(
    ({ name, id }) => name.endsWith(`/${text}`) || (text.length >= MIN_ID_PREFIX && id.startsWith(text)),
  );
}

function list(texts: string[]): string {
  return texts.slice(0, MAX_LISTED).join(", ") + (texts.length > MAX_LISTED ? ", …" : "");
}

function ambiguous(wanted: string, found: Named[]): ConclaveError {
  const choices = list(found.map(({ name, id }) => `${name} (${shortId(id)})`));
  return new ConclaveError(
    "invalid_argument",
    `${quoted(wanted)} could mean ${choices}. Give the full name or the id.`,
  );
}

export function findChannel<T extends Named>(channels: T[], wanted: string): T {
  const [first, ...others] = matching(channels, wanted);
  if (first && others.length === 0) return first;
  if (first) throw ambiguous(wanted, [first, ...others]);
  const cure =
    channels.length > 0
      ? `Use one of ${list(channels.map(({ name }) => name))}, or join it with a token.`
      : 'Start one with "conclave create", join one with "conclave join", or check --home.';
  throw new ConclaveError("not_found", `This agent is in no channel ${quoted(wanted)}. ${cure}`);
}

/** One member, or the instances that share the full name that was given. */
export function findMembers<T extends Named>(members: T[], wanted: string): [T, ...T[]] {
  const [first, ...others] = matching(members, wanted);
  if (!first) {
    throw new ConclaveError("not_found", `The channel has no member ${quoted(wanted)}. See "conclave members".`);
  }
  if (others.length > 0 && first.name !== wanted.normalize("NFC")) throw ambiguous(wanted, [first, ...others]);
  return [first, ...others];
}
