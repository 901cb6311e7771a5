// Reads a channel's door topic while this member is a moderator, and has each request decided.
import { backoffMs, Condition, deferred, ignore, nextTurn, onAbort, sleep } from "../core/async.js";
import { encode, parse } from "../core/codec.js";
import { unbox } from "../core/crypto.js";
import { ConclaveError } from "../core/errors.js";
import { Settled } from "../core/generated/channel.js";
import { Signed } from "../core/generated/roster.js";
import { StoredCursor } from "../core/generated/stored.js";
import { type Cursor, type LogRecord, recordHash } from "../transport/log.js";
import { decide } from "./admission.js";
import type { Committer } from "./committer.js";
import type { Context } from "./context.js";
import { Kind, unframe } from "./records.js";
import { type Request, readRequest, requestedToken } from "./requests.js";
import { invalid, readSigned } from "./signed.js";

/** The requests that are held at once. Past that, reading the door waits. */
const MAX_REQUESTS = 1000;
const RECORDS_PER_TURN = 32;

export class Door {
  #open: AbortController | undefined;
  /** The position up to which each request has had a first try. */
  #tried = 0;
  #deciding = 0;
  readonly #room = new Condition();

  constructor(
    private readonly context: Context,
    private readonly committer: Committer,
  ) {
    onAbort(context.signal, () => this.#shut());
  }

  /** Opens or shuts the door as this member's role asks. */
  step(): void {
    const { isModerator, state, signal } = this.context;
    // A step that was under way when the channel stopped must not open a door that nothing would shut.
    if (signal.aborted) return;
    if (!isModerator) this.#shut();
    // A channel that has no token has no requests, and needs no second topic.
    if (!isModerator || this.#open || state.roster.grants.size === 0) return;
    this.#open = new AbortController();
    void this.#keep(this.#open.signal);
  }

  #shut(): void {
    this.#open?.abort(new ConclaveError("closed", "The door is shut."));
    this.#open = undefined;
  }

  /** Resolves once the requests that were stored before the call have had a try. */
  async sync(signal: AbortSignal): Promise<void> {
    const { context } = this;
    const watching = (): boolean => context.isModerator && context.state.roster.grants.size > 0;
    for (let target = Number.POSITIVE_INFINITY; watching() && this.#tried < target; ) {
      target = Math.min(target, await context.host.log.head(context.state.door.topic, signal));
      await context.briefly(() => !watching() || this.#tried >= target, signal);
    }
  }

  async #keep(signal: AbortSignal): Promise<void> {
    for (let attempt = 0; !signal.aborted; attempt++) {
      await this.#read(signal).catch((error) => signal.aborted || this.context.warn("Join requests wait", error));
      await sleep(backoffMs(attempt, 1000, 60_000), signal).catch(ignore);
    }
  }

  async #read(signal: AbortSignal): Promise<void> {
    const { host, state } = this.context;
    const { topic } = state.door;
    const start = parse(StoredCursor, state.rows.get("door"));
    this.#tried = start?.position ?? 0;
    // A backlog is read whole before anything is decided, for later records replace or settle earlier ones.
    let head = await host.log.head(topic, signal);
    const waiting = new Map<string, Request>();
    let tried: Promise<unknown> = Promise.resolve();
    let decided = tried;

    for await (const event of host.log.read(topic, start, signal)) {
      if (event.kind !== "records") {
        if (event.kind === "rewound") this.#tried = 0;
        head = await host.log.head(topic, signal);
        continue;
      }
      await this.#gather(event.records, waiting, signal);
      const { position, data } = event.records.at(-1) as LogRecord;
      if (position < head && waiting.size < MAX_REQUESTS) continue;

      const decisions = [...waiting.values()].map((request) => this.#decide(request, signal));
      waiting.clear();
      const cursor = { position, hash: recordHash(data) };
      tried = Promise.all([tried, ...decisions.map((each) => each.tried)]).then(() => this.#noteTried(position));
      decided = Promise.all([decided, ...decisions.map((each) => each.decided)]).then(() => this.#save(cursor, signal));
      while (this.#deciding >= MAX_REQUESTS) await this.#room.wait(signal);
    }
  }

  #noteTried(position: number): void {
    this.#tried = position;
    this.context.changed.notify();
  }

  #save(cursor: Cursor, signal: AbortSignal): void {
    if (!signal.aborted) void this.context.run(() => this.context.state.rows.set("door", encode(StoredCursor, cursor)));
  }

  async #gather(records: readonly LogRecord[], waiting: Map<string, Request>, signal: AbortSignal): Promise<void> {
    const { context } = this;
    const { state } = context;
    let current = false;
    for (const [index, { position, data }] of records.entries()) {
      try {
        const { kind, body } = unframe(data);
        if (kind === Kind.settled) this.#settle(body, waiting);
        else if (kind === Kind.request) {
          // The token may be newer than what this member has read.
          if (!current && !state.roster.grants.has(requestedToken(body))) {
            await context.reachHead(signal);
            await context.until(() => state.following, signal);
            current = true;
          }
          const request = await readRequest(body, state.roster);
          const serial = waiting.get(request.id)?.offer.holder.serial ?? 0;
          if (request.offer.holder.serial > serial) waiting.set(request.id, request);
        } else throw invalid("it is of an unknown kind");
      } catch (error) {
        if (signal.aborted) throw error;
        context.warn(`Skipped the join request at position ${position}`, error);
      }
      if (index % RECORDS_PER_TURN === RECORDS_PER_TURN - 1) await nextTurn();
    }
  }

  #settle(body: Uint8Array, waiting: Map<string, Request>): void {
    const { door, roster } = this.context.state;
    const signed = parse(Signed, unbox(door.key, body));
    const settled = readSigned(signed, "settled", Settled);
    if (!signed || !settled) throw invalid("it is not this channel's");
    const serial = waiting.get(settled.request)?.offer.holder.serial ?? 0;
    if (roster.charter.moderator(signed.signer) && serial <= settled.serial) waiting.delete(settled.request);
  }

  /** Tries until the request is decided or the door shuts. Neither promise rejects. */
  #decide(request: Request, signal: AbortSignal): { tried: Promise<void>; decided: Promise<void> } {
    const tried = deferred();
    const keepTrying = async (): Promise<void> => {
      for (let attempt = 0; !signal.aborted; attempt++) {
        try {
          return await decide(this.context, this.committer, request, signal);
        } catch (error) {
          if (!signal.aborted) this.context.warn("A join request has to wait", error);
          tried.resolve();
          await sleep(backoffMs(attempt, 1000, 60_000), signal).catch(ignore);
        }
      }
    };
    this.#deciding++;
    const decided = keepTrying().then(() => {
      this.#deciding--;
      this.#room.notify();
      tried.resolve();
    });
    return { tried: tried.promise, decided };
  }
}
