// What every verifier does once a proof's signature holds: the blocklist, and who may hold which name.
import { throwIfAborted } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import { checkPattern, matchesPattern } from "../core/patterns.js";
import { quoted } from "../core/text.js";
import type { SubjectTrustOptions, TrustOptions } from "./options.js";
import { decodeProof, invalid, isStrings, type Kind, untrusted } from "./proof.js";
import { followTrusted } from "./source.js";
import type { Subject, Verifier } from "./types.js";

type SubjectRule = NonNullable<SubjectTrustOptions["subjects"]>[number];

/** What a sound proof says. */
interface Credential {
  /** Whom it was issued to. */
  subject: string;
  groups?: string[];
  /** Further values by which a blocklist may name it. */
  serials?: string[];
}

export function checkPatterns(patterns: unknown, what: string): string[] {
  if (Array.isArray(patterns)) return patterns.map((each) => checkPattern(each));
  throw invalid(`${what} must be an array of name patterns, such as ["acme/team/*"].`);
}

export function checkGroups(groups: unknown): string[] {
  if (isStrings(groups) && groups.every((group) => /^[^\s\p{C},]{1,128}$/u.test(group))) return [...new Set(groups)];
  throw invalid("groups must be an array of words of 1 to 128 characters, without spaces or commas.");
}

function checkRules(rules: unknown): SubjectRule[] {
  if (!Array.isArray(rules) || !rules.every((rule) => typeof rule?.subject === "string" && rule.subject !== "")) {
    throw invalid('subjects must be an array such as [{ subject: "spiffe://acme/*", names: ["acme/team/*"] }].');
  }
  return rules.map(({ subject, names, groups = [] }: SubjectRule) => ({
    subject,
    names: checkPatterns(names, "A subject's names"),
    groups: checkGroups(groups),
  }));
}

/** Tools print hexadecimal in either case, with or without colons, leading zeros, "0x" and OpenSSL's "serial=". */
function canonical(entry: string): string {
  const [, digits] = /^(?:serial=|0x)?([\da-f:]+)$/i.exec(entry) ?? [];
  return digits ? digits.replaceAll(":", "").replace(/^0+/, "").toLowerCase() : entry.normalize("NFC");
}

function blocker(entries: string[]): (value: string) => boolean {
  const exact = new Set(entries.map(canonical));
  const patterns = [...exact].filter((entry) => entry.includes("*"));
  return (value) => exact.has(canonical(value)) || patterns.some((pattern) => matchesPattern(pattern, value));
}

function parseBlocklist(text: string, where: string): (value: string) => boolean {
  const lines = text.split("\n").map((line) => line.replace(/(^|\s)#.*/, "").trim());
  // An entry that can match nothing would let in someone whom the user means to keep out.
  const unclear = lines.findIndex((line) => /[\s,;"\p{C}]/u.test(line));
  if (unclear < 0) return blocker(lines.filter(Boolean));
  throw invalid(`${where} has the unclear line ${quoted(lines[unclear] as string)}. Put one bare entry on each line.`);
}

function followBlocklist(blocklist: TrustOptions["blocklist"] = []): () => (value: string) => boolean {
  if (isStrings(blocklist)) {
    const blocks = blocker(blocklist.map((entry) => entry.trim()));
    return () => blocks;
  }
  if (typeof blocklist?.file === "string") return followTrusted(blocklist, "blocklist", parseBlocklist);
  throw invalid("blocklist must be an array of strings or { file: path }.");
}

function spelledName(subject: string): string {
  if (subject.startsWith("spiffe://")) return subject.slice("spiffe://".length);
  return /^did:(web|wba):[^/]+$/.test(subject) ? subject.split(":").slice(2).join("/") : subject;
}

function fitsAny(patterns: string[], name: string): boolean {
  return patterns.some((pattern) => matchesPattern(pattern, name));
}

/** A verifier of one kind of proof. `authenticate` checks that the body is genuine and is bound to the agent. */
export function createVerifier(
  kind: Kind,
  options: SubjectTrustOptions,
  authenticate: (
    body: Record<string, unknown>,
    agent: Subject,
    signal: AbortSignal | undefined,
    atMs: number | undefined,
  ) => Credential | Promise<Credential>,
): Verifier {
  const names = checkPatterns(options.names ?? ["*"], "names");
  const rules = options.subjects === undefined ? undefined : checkRules(options.subjects);
  const blocklist = followBlocklist(options.blocklist);

  function authorize({ subject, groups = [], serials = [] }: Credential, { name, id }: Subject): string[] {
    if ([id, name, subject, ...serials].some(blocklist())) throw untrusted(`${quoted(name)} is on the blocklist`);
    if (!fitsAny(names, name)) throw untrusted(`${quoted(name)} is not among the trusted names`);
    const fitting = rules?.filter((rule) => matchesPattern(rule.subject, subject) && fitsAny(rule.names, name));
    if (fitting ? fitting.length === 0 : subject !== name && spelledName(subject) !== name) {
      throw untrusted(`its subject ${quoted(subject)} may not hold the name ${quoted(name)}`);
    }
    return [...new Set([...groups, ...(fitting ?? []).flatMap((rule) => rule.groups ?? [])])];
  }

  return {
    async verify(proof, agent, { signal, at } = {}): Promise<{ groups: string[] }> {
      throwIfAborted(signal);
      try {
        return { groups: authorize(await authenticate(decodeProof(kind, proof), agent, signal, at?.getTime()), agent) };
      } catch (error) {
        if (error instanceof ConclaveError && error.code !== "invalid_argument") throw error;
        throw untrusted("it is malformed", error);
      }
    },
  };
}
