// A Welcome's way to those whom it seats. It is stored before its commit, under a key that only the commit reveals, so
// that it is useless if the commit loses, and anyone can point to it if the committer dies.
import { scoped } from "../core/async.js";
import { copy, equal, utf8, view } from "../core/bytes.js";
import { parse } from "../core/codec.js";
import { box, unbox } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import { type Answer, type Claim, type Standing, WelcomeContext } from "../core/generated/channel.js";
import type { OwnPackage } from "../core/generated/stored.js";
import { Group } from "../mls/index.js";
import type { Log } from "../transport/log.js";
import { holderOf } from "./credential.js";
import type { Host } from "./host.js";
import { addressOf, epochTag, frame, Kind } from "./records.js";
import { Roster } from "./roster.js";
import { invalid } from "./signed.js";
import type { Seating } from "./state.js";

const MAX_WELCOME_BYTES = 64 * 1024 * 1024;
const MAX_PARTS = 4096;
const FETCH_TIMEOUT_MS = 60_000;
const PART_OVERHEAD = 64;
const LABEL_BYTES = 4;
const CLAIM_HASH_BYTES = 16;

/** Each part begins with its index and the count of parts, and is bound to them. */
function partLabel(index: number, count: number): Uint8Array {
  const label = Buffer.alloc(LABEL_BYTES);
  label.writeUInt16BE(index, 0);
  label.writeUInt16BE(count, 2);
  return label;
}

export async function storeWelcome(
  log: Log,
  secret: Uint8Array,
  welcome: Uint8Array,
  signal: AbortSignal,
): Promise<void> {
  const { topic, key } = addressOf(secret, "welcome");
  const size = log.maxRecordBytes - PART_OVERHEAD;
  const appends: Array<Promise<void>> = [];
  for (let index = 0; index * size < welcome.length; index++) {
    const label = partLabel(index, Math.ceil(welcome.length / size));
    const part = box(key, welcome.subarray(index * size, (index + 1) * size), label);
    appends.push(log.append(topic, [frame(Kind.welcome, label, part)], signal));
  }
  await Promise.all(appends);
}

async function fetchWelcome(
  { log, maxWelcomeBytes = MAX_WELCOME_BYTES }: Host,
  secret: Uint8Array,
  signal: AbortSignal,
): Promise<Uint8Array> {
  const { topic, key } = addressOf(secret, "welcome");
  const gone = new ConclaveError("not_found", "its Welcome is no longer on the relay");
  const head = await log.head(topic, signal);
  if (head === 0) throw gone;
  // A retried append can put a part ahead of its turn, or store it twice.
  const parts = new Map<number, Uint8Array>();
  let [records, bytes] = [0, 0];
  for await (const event of log.read(topic, undefined, signal)) {
    if (event.kind !== "records") break;
    for (const { data } of event.records) {
      bytes += data.length;
      if (bytes > maxWelcomeBytes) throw new ConclaveError("too_large", "its Welcome is too large");
      if (++records > MAX_PARTS) throw gone;
      const label = data.subarray(2, 2 + LABEL_BYTES);
      const part = unbox(key, data.subarray(2 + LABEL_BYTES), label);
      if (!part) continue;
      parts.set(view(label).readUInt16BE(0), part);
      if (parts.size < view(label).readUInt16BE(2)) continue;
      return Buffer.concat([...parts].sort(([a], [b]) => a - b).map(([, each]) => each));
    }
    if ((event.records.at(-1)?.position ?? 0) >= head) break;
  }
  throw gone;
}

export interface Welcomed extends Seating {
  readonly secret: Uint8Array;
  readonly standing: Standing;
  readonly used: OwnPackage;
}

/** The key package that an answer is for, if it is one of these. */
export function answeredPackage(answer: Answer, packages: readonly OwnPackage[]): OwnPackage | undefined {
  return packages.find(({ id }) => answer.packages.includes(id));
}

/**
 * Any member can make up an answer, and this one goes on counting from it. The bounds follow the clock, far above any
 * honest value and far below an overflow: a fixed one could be reached, and would then refuse every honest answer.
 */
function inRange({ epoch }: Standing, { count, hash, last, priorHash }: Claim): boolean {
  const now = Date.now();
  const short = [hash, last, priorHash].every(({ length }) => length <= CLAIM_HASH_BYTES);
  return short && epoch <= now / 1000 && count <= now * 1000;
}

/**
 * Fetches and opens the Welcome that an answer points to, and checks that answer, group and roster agree. Whether the
 * roster is the real channel's, and whether the answer's signer counts, is for the caller.
 */
export async function openWelcome(
  host: Host,
  answer: Answer,
  used: OwnPackage,
  signal: AbortSignal,
): Promise<Welcomed> {
  const { welcome: pointer, standing, claim } = answer;
  if (!standing || !claim || standing.position === 0) throw invalid("the answer is incomplete");
  if (!inRange(standing, claim)) throw invalid("the answer's numbers are out of range");
  const limits = { signals: [signal], timeoutMs: FETCH_TIMEOUT_MS };
  const welcome = await scoped(limits, (inner) => fetchWelcome(host, pointer, inner));
  const { group, context } = await Group.join(welcome, used.keyPackage, used.secrets, host.keys);
  const { secret, roster: signed } = parse(WelcomeContext, copy(context)) ?? {};
  const roster = Roster.read(signed);
  const { charter } = roster;
  const channel = charter.channel;
  const seated = group
    .leaves()
    .map(holderOf)
    .every((holder) => holder.channel === channel && roster.seats.get(holder.id)?.name === holder.name);
  const agrees =
    equal(group.groupId, utf8(channel)) &&
    equal(standing.tag, epochTag(group.authenticator)) &&
    standing.epoch === group.epoch &&
    standing.links === charter.signed.links.length &&
    standing.height === charter.head.height &&
    standing.notices === charter.signed.notices.length;
  if (secret?.length !== 32 || !seated || !agrees) throw invalid("the Welcome does not match its roster");
  // The commit is the last record that its answer counts.
  const cursor = { position: standing.position, hash: claim.last };
  return { group, roster, cursor, claim, secret, standing, used, proofExpiresAtMs: used.proofExpiresAtMs };
}
