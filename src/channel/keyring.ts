// The key packages that an agent has offered, to join or to be healed.
import { EMPTY } from "../core/bytes.js";
import { encode } from "../core/codec.js";
import { Credential } from "../core/generated/channel.js";
import type { OwnPackage } from "../core/generated/stored.js";
import type { Proof } from "../identity/types.js";
import { createKeyPackage } from "../mls/index.js";
import { packageId } from "./credential.js";
import type { Host } from "./host.js";

/** Others use the latest that they have seen, so a few cover those that are under way. */
const MAX_PACKAGES = 8;

/**
 * Makes a key package whose serial is above `floor` and all earlier ones. Serials follow the clock, so that they keep
 * rising after a backup has been restored.
 */
export async function makePackage(
  host: Host,
  channel: string,
  proof: Proof | undefined,
  earlier: readonly OwnPackage[] = [],
  floor = 0,
): Promise<OwnPackage> {
  const serial = Math.max(Date.now(), floor + 1, (earlier.at(-1)?.serial ?? 0) + 1);
  const credential = encode(Credential, { channel, name: host.name, serial, proof: proof?.bytes ?? EMPTY });
  const { keyPackage, secrets } = await createKeyPackage(host.keys, credential);
  const id = packageId({ signatureKey: host.keys.publicKey, credential });
  return { id, serial, keyPackage, secrets, proofExpiresAtMs: expiryOf(proof) };
}

export function withPackage(packages: readonly OwnPackage[], added: OwnPackage): OwnPackage[] {
  return [...packages, added].slice(-MAX_PACKAGES);
}

export function expiryOf(proof: Proof | undefined): number {
  return Math.max(0, Math.floor(proof?.expiresAt?.getTime() || 0));
}
