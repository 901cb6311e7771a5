// The two protections of a header: a MAC for one link, and a signature from end to end.
import { createHmac, hkdfSync, sign, timingSafeEqual, verify } from "node:crypto";
import { type KeyPair, privateKeyObject, publicKeyObject } from "../core/keys.js";
import { HeaderIntegrityAad, type Name, type SessionHeader, type SLIMHeader } from "./generated/dataplane.js";

const ABSENT = Uint8Array.of(0);
const PRESENT = Uint8Array.of(1);

function u32(value: number): Uint8Array[] {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32LE(value);
  return [bytes];
}

function u64(...values: bigint[]): Uint8Array[] {
  const bytes = Buffer.allocUnsafe(8 * values.length);
  for (const [index, value] of values.entries()) bytes.writeBigUInt64LE(value, 8 * index);
  return [bytes];
}

function text(value: string): Uint8Array[] {
  const bytes = Buffer.from(value);
  return [...u32(bytes.length), bytes];
}

function optional<T>(value: T | undefined, encode: (value: T) => Uint8Array[]): Uint8Array[] {
  return value === undefined ? [ABSENT] : [PRESENT, ...encode(value)];
}

function name({ name: hashes, strName }: Name): Uint8Array[] {
  return [
    ...optional(hashes, ({ component0, component1, component2, nameId }) => [
      ...u64(component0, component1, component2),
      ...optional(nameId, ({ id0, id1 }) => u64(id0, id1)),
    ]),
    ...optional(strName, (parts) => [parts.strComponent0, parts.strComponent1, parts.strComponent2].flatMap(text)),
  ];
}

/** Authenticates headers between a client and its node, in both directions. */
export class LinkKey {
  readonly #key: Uint8Array;
  readonly #prefix: Uint8Array[];

  constructor(sharedSecret: Uint8Array, linkId: string) {
    this.#key = new Uint8Array(hkdfSync("sha256", sharedSecret, linkId, "SLIM-DP-inter-node-hmac-v1", 32));
    this.#prefix = [Buffer.from("SLIM-DP-HDR-v1\0"), ...text(linkId)];
  }

  mac(header: SLIMHeader): Uint8Array {
    const input = Buffer.concat([
      ...this.#prefix,
      ...optional(header.source, name),
      ...optional(header.destination, name),
      ...text(header.identity),
      ...u32(header.fanout),
      ...optional(header.recvFrom, u64),
      ...optional(header.forwardTo, u64),
      ...optional(header.error, (error) => [Uint8Array.of(Number(error))]),
      ...u32(header.ttl),
    ]);
    return createHmac("sha256", this.#key).update(input).digest();
  }

  accepts(header: SLIMHeader): boolean {
    return header.headerMac?.length === 32 && timingSafeEqual(header.headerMac, this.mac(header));
  }
}

/** The part of a header that its sender vouches for. It leaves out the metadata and a command's payload. */
export function integrityData(header: SLIMHeader, session: SessionHeader, payloadType: string): Uint8Array {
  const { source, destination, identity } = header;
  return HeaderIntegrityAad.encode({ version: 1, source, destination, identity, ...session, payloadType }).finish();
}

/** SLIM signs these bytes with no label. They begin as no MLS signature's input does, so one key can serve both. */
export function signHeader(keys: KeyPair, data: Uint8Array): Uint8Array {
  return sign("sha256", data, privateKeyObject(keys));
}

export function verifyHeader(publicKey: Uint8Array, data: Uint8Array, signature: Uint8Array | undefined): boolean {
  try {
    return signature !== undefined && verify("sha256", data, publicKeyObject(publicKey), signature);
  } catch {
    return false;
  }
}
