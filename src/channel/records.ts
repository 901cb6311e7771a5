// How a channel's records are framed and addressed. No I/O.
import { timingSafeEqual } from "node:crypto";
import { hex, view } from "../core/bytes.js";
import { encode, parse } from "../core/codec.js";
import { box, derive, unbox } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import { Control } from "../core/generated/channel.js";
import { invalid } from "./signed.js";

export const WIRE_VERSION = 1;

/** A record's second byte, after the version. */
export const Kind = { batch: 1, commit: 2, control: 3, welcome: 4, request: 5, settled: 6 } as const;
export type Kind = (typeof Kind)[keyof typeof Kind];

const TAG_BYTES = 12;
const MAC_BYTES = 12;
const STAMP_BYTES = 4 + TAG_BYTES + MAC_BYTES;

export function frame(kind: Kind, ...parts: Uint8Array[]): Uint8Array {
  return Buffer.concat([Uint8Array.of(WIRE_VERSION, kind), ...parts]);
}

export function unframe(record: Uint8Array): { kind: number; body: Uint8Array } {
  const [version, kind] = record;
  if (version === undefined || kind === undefined || version < WIRE_VERSION) throw invalid("it is malformed");
  if (version > WIRE_VERSION) throw new ConclaveError("unsupported_version", "it is junk, or from a newer Conclave");
  return { kind, body: record.subarray(2) };
}

/** A topic, and the key that hides its records from the relay. */
export interface Address {
  readonly topic: string;
  readonly key: Uint8Array;
}

export function addressOf(secret: Uint8Array, purpose: "log" | "door" | "reply" | "welcome"): Address {
  return { topic: hex(derive(secret, `${purpose} topic`).subarray(0, 16)), key: derive(secret, `${purpose} key`) };
}

export function sealControl({ key }: Address, kind: NonNullable<Control["kind"]>): Uint8Array {
  return frame(Kind.control, box(key, encode(Control, { kind })));
}

export function openControl({ key }: Address, body: Uint8Array): NonNullable<Control["kind"]> {
  const kind = parse(Control, unbox(key, body))?.kind;
  if (!kind) throw invalid("it is not this channel's");
  return kind;
}

/** Names the state of one epoch, without giving away a secret. */
export function epochTag(authenticator: Uint8Array): Uint8Array {
  return derive(authenticator, "epoch tag").subarray(0, TAG_BYTES);
}

/**
 * What begins each batch and commit: the epoch, its tag, and a MAC under the channel's lasting secret. A member can thus
 * tell an epoch that it never reached from junk.
 */
export function makeStamp(secret: Uint8Array, epoch: number, tag: Uint8Array): Uint8Array {
  const named = Buffer.alloc(4 + TAG_BYTES);
  named.writeUInt32BE(epoch);
  named.set(tag, 4);
  return Buffer.concat([named, derive(secret, "stamp", named).subarray(0, MAC_BYTES)]);
}

export function splitStamp(body: Uint8Array): { stamp: Uint8Array; rest: Uint8Array } {
  if (body.length < STAMP_BYTES) throw invalid("it is truncated");
  return { stamp: body.subarray(0, STAMP_BYTES), rest: body.subarray(STAMP_BYTES) };
}

export function readStamp(secret: Uint8Array, stamp: Uint8Array): { epoch: number; tag: Uint8Array } {
  const epoch = view(stamp).readUInt32BE();
  const tag = stamp.subarray(4, 4 + TAG_BYTES);
  if (!timingSafeEqual(stamp, makeStamp(secret, epoch, tag))) throw invalid("it is not this channel's");
  return { epoch, tag };
}
