import { randomBytes } from "node:crypto";
import { isName } from "../core/names.js";
import type { Name, NameId } from "./generated/dataplane.js";
import { xxh64 } from "./xxh64.js";

/** A name with the id of one instance, or with the id that stands for any. */
export interface Address {
  /** `org/namespace/app`. */
  readonly name: string;
  /** Equal for equal names and ids. */
  readonly key: string;
  readonly wire: Name;
}

const ANY_INSTANCE: NameId = { id0: 2n ** 64n - 1n, id1: 2n ** 64n - 1n };
const TERMINATOR = Uint8Array.of(0xff);

const hashOf = (part: string): bigint => xxh64(Buffer.concat([Buffer.from(part), TERMINATOR]));

/** `name` must be valid. */
export function addressOf(name: string, nameId: NameId = ANY_INSTANCE): Address {
  const [org = "", namespace = "", app = ""] = name.split("/");
  return {
    name,
    key: `${name}/${nameId.id0}/${nameId.id1}`,
    wire: {
      name: { component0: hashOf(org), component1: hashOf(namespace), component2: hashOf(app), nameId },
      strName: { strComponent0: org, strComponent1: namespace, strComponent2: app },
    },
  };
}

/** A new instance of a name. The top bit stays clear, which keeps the id out of the reserved range. */
export function freshAddress(name: string): Address {
  return addressOf(name, { id0: randomUint64() >> 1n, id1: randomUint64() });
}

export function randomUint64(): bigint {
  return randomBytes(8).readBigUInt64LE();
}

export function nameOf(wire: Name | undefined): string {
  const parts = wire?.strName;
  return parts ? `${parts.strComponent0}/${parts.strComponent1}/${parts.strComponent2}` : "";
}

/**
 * Nodes route by the hashes and people read the strings, so the hashes are made anew: an answer always goes to the
 * name that was shown. Gives `undefined` for a name that is not valid.
 */
export function readAddress(wire: Name | undefined): Address | undefined {
  const name = nameOf(wire);
  return isName(name) ? addressOf(name, wire?.name?.nameId) : undefined;
}
