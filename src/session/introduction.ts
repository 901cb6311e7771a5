// How an agent states its name outside a channel, and how that is checked.
import type { Host } from "../channel/host.js";
import { scoped } from "../core/async.js";
import { EMPTY } from "../core/bytes.js";
import type { Member } from "../core/conversation.js";
import { hasCode } from "../core/errors.js";
import type { Introduction } from "../core/generated/session.js";
import { keyId } from "../core/keys.js";
import { isName } from "../core/names.js";

const VERIFY_TIMEOUT_MS = 10_000;

export async function introduce(host: Host, signal: AbortSignal): Promise<Introduction> {
  const proof = await host.prove(signal);
  return { name: host.name, proof: proof?.bytes ?? EMPTY, atMs: Date.now() };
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

/** The signer of an introduction, as this agent's `trust` sees it. Throws if that cannot be told now. */
export async function identify(
  { trust }: Host,
  { name, proof }: Introduction,
  publicKey: Uint8Array,
  signal: AbortSignal,
): Promise<Member> {
  const id = keyId(publicKey);
  const claimed: Member = { name, id, role: "member", verified: false, groups: [] };
  if (!trust || proof.length === 0) return claimed;
  try {
    const { groups } = await scoped({ signals: [signal], timeoutMs: VERIFY_TIMEOUT_MS }, (inner) =>
      trust.verify(proof, { name, id, publicKey }, { signal: inner }),
    );
    return { ...claimed, verified: true, groups };
  } catch (error) {
    if (signal.aborted || hasCode(error, "unavailable", "timeout")) throw error;
    return claimed;
  }
}
