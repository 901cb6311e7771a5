// How an agent states its name outside a channel, and how that is checked.
import { provenGroups } from "../channel/directory.js";
import type { Host } from "../channel/host.js";
import { EMPTY } from "../core/bytes.js";
import type { Member } from "../core/conversation.js";
import type { Introduction } from "../core/generated/session.js";
import { keyId } from "../core/keys.js";
import { isName } from "../core/names.js";

/** For how long a card or an invitation counts although the proof in it has expired. */
const MAX_LAPSE_MS = 30 * 86_400_000;

export async function introduce(host: Host, signal: AbortSignal): Promise<Introduction> {
  const atMs = Date.now();
  const proof = await host.prove(signal);
  return { name: host.name, proof: proof?.bytes ?? EMPTY, atMs };
}

/** For where a token can stand in for a proof: a failing identity is reported, and the name is only claimed. */
export function introduceAnyway(host: Host, signal: AbortSignal): Promise<Introduction> {
  return introduce(host, signal).catch((error) => {
    if (signal.aborted) throw error;
    host.warn(error);
    return { name: host.name, proof: EMPTY, atMs: Date.now() };
  });
}

export function isIntroduction(given: Introduction | undefined): given is Introduction {
  return given !== undefined && isName(given.name);
}

/** The signer of an introduction, taken at its word. */
export function claimant({ name }: Introduction, publicKey: Uint8Array): Member {
  return { name, id: keyId(publicKey), role: "member", verified: false, groups: [] };
}

/** The signer of an introduction, as this agent's `trust` sees it. Throws if that cannot be told now. */
export async function identify(
  host: Host,
  introduction: Introduction,
  publicKey: Uint8Array,
  signal: AbortSignal,
  at?: Date,
): Promise<Member> {
  const claimed = claimant(introduction, publicKey);
  const groups = await provenGroups(host, { ...claimed, key: publicKey, proof: introduction.proof }, signal, at);
  return groups ? { ...claimed, verified: true, groups } : claimed;
}

/**
 * For what has lain on the relay: its signer, if the proof holds now or held when it was presented. Only in the first
 * case is the member `verified`.
 */
export async function recognise(
  host: Host,
  introduction: Introduction,
  publicKey: Uint8Array,
  signal: AbortSignal,
): Promise<Member | undefined> {
  const member = await identify(host, introduction, publicKey, signal);
  if (member.verified) return member;
  const ageMs = Date.now() - introduction.atMs;
  if (ageMs < 0 || ageMs > MAX_LAPSE_MS) return undefined;
  return (await identify(host, introduction, publicKey, signal, new Date(introduction.atMs))).verified
    ? member
    : undefined;
}
