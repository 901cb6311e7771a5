// Tends one door of a service: answers knocks with offers, and passes on each dial that takes one up.
import { randomBytes } from "node:crypto";
import type { Host } from "../channel/host.js";
import type { Address } from "../channel/records.js";
import { Condition, ignore, sleep } from "../core/async.js";
import { copy, hex } from "../core/bytes.js";
import { parse } from "../core/codec.js";
import { DoorCall, type Introduction, type SealedDial } from "../core/generated/session.js";
import { generateKeyPair, type KeyPair, keyId } from "../core/keys.js";
import { type Cursor, recordHash } from "../transport/log.js";
import { type OpenedDial, offersAddress, readDial, type Terms, writeCall, writeOffer } from "./handshake.js";
import { introduceAnyway } from "./introduction.js";
import { follow, post, wrap } from "./topics.js";

const MAX_OFFERS = 2048;
const OFFER_MS = 60_000;
/** The offers on their way to the relay. Past that, reading the door waits. */
const MAX_POSTING = 256;
const KNOCK_BYTES = 65;
/** A dialer repeats its knock within this time, so one that has lain for longer needs no answer. */
const KNOCK_MS = 5000;

export interface Caller {
  readonly dial: OpenedDial;
  readonly secret: Uint8Array;
  /** This side's key in the session's group. */
  readonly seat: KeyPair;
}

export interface Service {
  readonly name: string;
  /** How long to hold an offer back. The dialer takes the first that comes. */
  delayMs(): number;
  take(caller: Caller): void;
}

interface Offered {
  readonly atMs: number;
  /** Absent once it has been taken up. */
  open?: Terms & { sealed: Uint8Array; seat: KeyPair };
}

export class Porter {
  /** By the knock's key, oldest first. */
  readonly #offers = new Map<string, Offered>();
  readonly #posted = new Condition();
  #posting = 0;
  /** The door's head at the last look, and at the one before. */
  #heads = { atMs: Date.now(), last: 0, earlier: 0 };
  /** An introduction without a proof, and until when it serves. */
  #unproven: { from: Introduction; untilMs: number } | undefined;

  constructor(
    private readonly host: Host,
    private readonly door: Address,
    private readonly service: Service,
    private readonly lifetime: AbortSignal,
  ) {}

  /** Resolves once later knocks will be answered. Earlier ones are passed over: a dialer that still waits repeats. */
  async start(signal: AbortSignal): Promise<void> {
    const { host, door } = this;
    // A cursor needs the hash of its record, so the way to begin at a topic's end is to write that end.
    const mark = wrap(door, writeCall({ $case: "mark", value: randomBytes(16) }));
    await host.log.append(door.topic, [mark], signal);
    const after: Cursor = { position: await host.log.head(door.topic, signal), hash: recordHash(mark) };
    // If another record has followed the mark, the log counts as rewound and is replayed. If the log is truly new,
    // its head lies before the mark's place.
    let stale = after.position;
    const rewound = async (): Promise<void> => {
      this.#heads = { atMs: Date.now(), last: 0, earlier: 0 };
      if ((await host.log.head(door.topic, this.lifetime)) < stale) stale = 0;
    };
    const record = async (plaintext: Uint8Array, position: number): Promise<void> => {
      if (position <= stale) return;
      stale = 0;
      const call = parse(DoorCall, plaintext)?.kind;
      if (call?.$case === "dial") this.#take(call.value);
      else if (call?.$case === "knock" && !this.#isOld(position)) await this.#answer(copy(call.value));
    };
    void follow(host, door, { after, record, rewound }, this.lifetime);
  }

  /** Knocks cost less to make than to answer. Passing over the old ones ends a flood's effect soon after the flood. */
  #isOld(position: number): boolean {
    if (Date.now() - this.#heads.atMs >= KNOCK_MS) {
      const heads = { atMs: Date.now(), last: 0, earlier: this.#heads.last };
      this.#heads = heads;
      this.host.log
        .head(this.door.topic, this.lifetime)
        .then((last) => Object.assign(heads, { last, atMs: Date.now() }), ignore);
    }
    return position <= this.#heads.earlier;
  }

  /** A failing identity may take seconds to say so. It is not asked for each knock, or those would queue behind it. */
  async #introduce(): Promise<Introduction> {
    if (this.#unproven && Date.now() < this.#unproven.untilMs) return this.#unproven.from;
    const from = await introduceAnyway(this.host, this.lifetime);
    if (from.proof.length === 0) this.#unproven = { from, untilMs: Date.now() + KNOCK_MS };
    return from;
  }

  async #answer(knock: Uint8Array): Promise<void> {
    const { host, lifetime } = this;
    if (knock.length !== KNOCK_BYTES) return;
    for (const [key, { atMs }] of this.#offers) {
      if (this.#offers.size < MAX_OFFERS && Date.now() - atMs < OFFER_MS) break;
      this.#offers.delete(key);
    }
    const offered = this.#offers.get(hex(knock)) ?? (await this.#offer(knock));
    const sealed = offered.open?.sealed;
    if (!sealed) return;
    while (this.#posting >= MAX_POSTING) await this.#posted.wait(lifetime);
    const delayMs = this.service.delayMs();
    const send = async (): Promise<void> => {
      if (delayMs > 0) await sleep(delayMs, lifetime);
      await post(host, offersAddress(knock), sealed, lifetime);
    };
    this.#posting++;
    void send()
      .catch(ignore)
      .then(() => {
        this.#posting--;
        this.#posted.notify();
      });
  }

  async #offer(knock: Uint8Array): Promise<Offered> {
    const seat = generateKeyPair();
    const from = await this.#introduce();
    const offer = { from, service: this.service.name, knock, secret: randomBytes(32), seat: keyId(seat.publicKey) };
    const terms = await writeOffer(this.host.keys, offer).catch(() => undefined);
    const offered = { atMs: Date.now(), open: terms && { ...terms, seat } };
    this.#offers.set(hex(knock), offered);
    return offered;
  }

  #take({ knock, dial: boxed }: SealedDial): void {
    const offered = this.#offers.get(hex(knock));
    const open = offered?.open;
    const dial = open && readDial(open, boxed);
    if (!offered || !open || !dial) return;
    offered.open = undefined;
    this.service.take({ dial, secret: open.secret, seat: open.seat });
  }
}
