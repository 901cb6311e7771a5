// The topics on which agents find each other, and how their records are written and followed.

import type { Host } from "../channel/host.js";
import { type Address, WIRE_VERSION } from "../channel/records.js";
import { backoffMs, ignore, nextTurn, scoped, sleep } from "../core/async.js";
import { hex, utf8 } from "../core/bytes.js";
import { box, derive, sha256, unbox } from "../core/crypto.js";
import { asConclaveError, hasCode } from "../core/errors.js";
import { type Cursor, type LogRecord, recordHash } from "../transport/log.js";

type Purpose = "cards" | "mailbox" | "decline" | "service" | "offers" | "to dialer" | "to service";

/** No record of these topics is larger, so a larger one is not worth decrypting. */
const MAX_RECORD_BYTES = 32 * 1024;
const RECORDS_PER_TURN = 16;
const VERSION = Uint8Array.of(WIRE_VERSION);

export function addressFor(secret: Uint8Array, purpose: Purpose): Address {
  return { topic: hex(derive(secret, `${purpose} topic`).subarray(0, 16)), key: derive(secret, `${purpose} key`) };
}

/** Open to whoever knows or guesses the name. */
export function namedAddress(name: string, service: string, purpose: Purpose): Address {
  return addressFor(sha256(utf8(`${name} ${service}`)), purpose);
}

export function wrap({ key }: Address, plaintext: Uint8Array): Uint8Array {
  return Buffer.concat([VERSION, box(key, plaintext, VERSION)]);
}

/** Anyone can write to these topics, so junk and the records of other versions are passed over. */
function unwrap({ key }: Address, record: Uint8Array): Uint8Array | undefined {
  const readable = record[0] === WIRE_VERSION && record.length <= MAX_RECORD_BYTES;
  return readable ? unbox(key, record.subarray(1), VERSION) : undefined;
}

export function post(host: Host, to: Address, plaintext: Uint8Array, signal: AbortSignal): Promise<void> {
  return host.log.append(to.topic, [wrap(to, plaintext)], signal);
}

interface Reading {
  /** The position to end at. Default: none. */
  last?: number;
  /** Runs for each record that is junk or of a newer version, which cannot be told apart. */
  newer?(): void;
}

/** The plaintexts of a topic, as they come. */
export async function* plaintexts(
  host: Host,
  address: Address,
  signal: AbortSignal,
  { last = Number.POSITIVE_INFINITY, newer }: Reading = {},
): AsyncGenerator<{ plaintext: Uint8Array; position: number }> {
  let count = 0;
  for await (const event of host.log.read(address.topic, undefined, signal)) {
    for (const { position, data } of event.kind === "records" ? event.records : []) {
      const plaintext = unwrap(address, data);
      if (plaintext) yield { plaintext, position };
      else if ((data[0] ?? 0) > WIRE_VERSION) newer?.();
      if (position >= last) return;
      if (++count % RECORDS_PER_TURN === 0) await nextTurn();
    }
  }
}

/** Visits what a topic holds at the call, until `visit` gives true. */
export async function scan(
  host: Host,
  address: Address,
  visit: (plaintext: Uint8Array) => Promise<boolean>,
  signal: AbortSignal,
  { newer }: Pick<Reading, "newer"> = {},
): Promise<void> {
  const head = await host.log.head(address.topic, signal);
  if (head === 0) return;
  const read = async (inner: AbortSignal): Promise<void> => {
    for await (const { plaintext } of plaintexts(host, address, inner, { last: head, newer }))
      if (await visit(plaintext)) return;
  };
  // If the last record leaves the relay meanwhile, the reading would wait for it in vain.
  const headGone = async (inner: AbortSignal): Promise<void> => {
    do await sleep(1000, inner);
    while ((await host.log.head(address.topic, inner)) >= head);
  };
  await scoped({ signals: [signal] }, (inner) => Promise.race([read(inner), headGone(inner)]));
}

interface Follower {
  /** Where to begin. Default: the topic's start. */
  after?: Cursor;
  record(plaintext: Uint8Array, position: number): Promise<void> | void;
  rewound?(): Promise<void>;
}

/** Follows a topic until the signal fires. A refusal by the relay is reported and outwaited. Never rejects. */
export async function follow(host: Host, address: Address, follower: Follower, signal: AbortSignal): Promise<void> {
  let cursor = follower.after;
  let count = 0;
  const take = async (records: readonly LogRecord[]): Promise<void> => {
    for (const { position, data } of records) {
      const plaintext = signal.aborted ? undefined : unwrap(address, data);
      if (plaintext) await follower.record(plaintext, position);
      cursor = { position, hash: recordHash(data) };
      if (++count % RECORDS_PER_TURN === 0) await nextTurn();
    }
  };
  for (let attempt = 0; !signal.aborted; attempt++) {
    try {
      for await (const event of host.log.read(address.topic, cursor, signal)) {
        if (event.kind === "records") await take(event.records);
        else if (event.kind === "rewound") await follower.rewound?.();
      }
      return;
    } catch (error) {
      if (signal.aborted || hasCode(error, "closed")) return;
      host.warn(asConclaveError(error, "unavailable", "A topic cannot be read, which will be tried again."));
      await sleep(backoffMs(attempt, 1000, 30_000), signal).catch(ignore);
    }
  }
}
