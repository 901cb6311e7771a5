// A card says that a key holds a name. It lies on a topic that the name gives, where anyone can leave one.
import type { Host } from "../channel/host.js";
import { readSigned, signAs } from "../channel/signed.js";
import { backoffMs, Condition } from "../core/async.js";
import { copy, EMPTY } from "../core/bytes.js";
import { encode, parse } from "../core/codec.js";
import { asConclaveError, ConclaveError, hasCode } from "../core/errors.js";
import { Signed } from "../core/generated/roster.js";
import { Card } from "../core/generated/session.js";
import { keyId } from "../core/keys.js";
import { quoted } from "../core/text.js";
import { introduce, recognise } from "./introduction.js";
import { namedAddress, post, scan } from "./topics.js";

const REPUBLISH_MS = 3600_000;
/** A relay may keep records for less than an hour, so the topic is looked at this often. */
const CHECK_MS = 60_000;
/** Of the keys that hold one name, only those that published last are reached. */
const MAX_HOLDERS = 32;

/** Keeps one card of this agent's on the relay until the signal fires. */
export class CardKeeper {
  readonly #due = new Condition();
  #publishedAt = 0;

  constructor(
    private readonly host: Host,
    private readonly service: string,
    private readonly sealingKey: Uint8Array = EMPTY,
  ) {}

  async publish(signal: AbortSignal): Promise<void> {
    const { host, service, sealingKey } = this;
    const card = signAs(host.keys, "card", Card, { holder: await introduce(host, signal), service, sealingKey });
    await post(host, namedAddress(host.name, service, "cards"), encode(Signed, card), signal);
    this.#publishedAt = Date.now();
  }

  /** The relay may have lost the card. */
  refresh(): void {
    this.#publishedAt = 0;
    this.#due.notify();
  }

  async keep(signal: AbortSignal): Promise<void> {
    const { host } = this;
    const { topic } = namedAddress(host.name, this.service, "cards");
    for (let failures = 0; !signal.aborted; ) {
      const pause = this.#publishedAt === 0 ? backoffMs(failures, 250, CHECK_MS) : CHECK_MS;
      const timer = setTimeout(() => this.#due.notify(), pause).unref();
      try {
        await this.#due.wait(signal).finally(() => clearTimeout(timer));
        const old = Date.now() - this.#publishedAt >= REPUBLISH_MS;
        if (old || (await host.log.head(topic, signal)) === 0) await this.publish(signal);
        failures = 0;
      } catch (error) {
        if (signal.aborted || hasCode(error, "closed")) return;
        failures++;
        const { code, message } = asConclaveError(error, "unavailable", "The relay did not take it.");
        host.warn(new ConclaveError(code, `This agent cannot be reached by name yet. ${message}`, { cause: error }));
      }
    }
  }
}

export interface Holder {
  readonly id: string;
  readonly atMs: number;
  readonly sealingKey: Uint8Array;
}

export function needTrust(host: Host, name: string): void {
  if (host.trust) return;
  const message = `Reaching ${name} by name needs the trust option, to check its proof. Set that, or use a token.`;
  throw new ConclaveError("untrusted", message);
}

function missing(name: string, service: string): ConclaveError {
  const message =
    service === ""
      ? `No agent called ${name} is known to the relay. Check the name, and that the agent has run with an identity.`
      : `No agent called ${name} offers the service ${quoted(service)}. Check both, and that it listens with an identity.`;
  return new ConclaveError("not_found", message);
}

function tooNew(name: string): ConclaveError {
  const message = `The card of ${name} is from a newer Conclave, or is junk. Upgrade agent-conclave, and check the name.`;
  return new ConclaveError("unsupported_version", message);
}

export function unproven(name: string): ConclaveError {
  const message = `An agent claims the name ${name}, but its proof is not trusted. Check its identity and this agent's trust.`;
  return new ConclaveError("untrusted", message);
}

/**
 * The trusted holders of a name, or with `any` the first. Rejects with `not_found`, `untrusted` or
 * `unsupported_version`. Cards are checked as they are read, so that a flood of false ones costs time, but no memory,
 * and cannot push a true one out.
 */
export async function findHolders(
  host: Host,
  { name, service, any }: { name: string; service: string; any?: boolean },
  signal: AbortSignal,
): Promise<Holder[]> {
  const startedAt = Date.now();
  const holders = new Map<string, Holder>();
  let failure: unknown = missing(name, service);

  const consider = async (plaintext: Uint8Array): Promise<void> => {
    const signed = parse(Signed, plaintext);
    const card = readSigned(signed, "card", Card);
    if (!signed || card?.holder?.name !== name || card.service !== service) return;
    const id = keyId(signed.signer);
    const known = holders.get(id);
    if (!known && !(await recognise(host, card.holder, signed.signer, signal))) {
      if (hasCode(failure, "not_found", "unsupported_version")) failure = unproven(name);
      return;
    }
    // The signed time ranks the holders, so replaying old cards changes nothing.
    const atMs = Math.min(Math.max(card.holder.atMs, known?.atMs ?? 0), startedAt);
    holders.set(id, { id, atMs, sealingKey: copy(card.sealingKey) });
    if (holders.size <= MAX_HOLDERS) return;
    holders.delete([...holders.values()].reduce((oldest, each) => (each.atMs < oldest.atMs ? each : oldest)).id);
  };
  const visit = async (plaintext: Uint8Array): Promise<boolean> => {
    await consider(plaintext).catch((trouble) => {
      failure = trouble;
    });
    return any === true && holders.size > 0;
  };
  const newer = (): void => {
    if (hasCode(failure, "not_found")) failure = tooNew(name);
  };
  await scan(host, namedAddress(name, service, "cards"), visit, signal, { newer });
  if (holders.size === 0) throw failure;
  return [...holders.values()];
}
