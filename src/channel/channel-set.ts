// All the channels of one agent: opens the stored ones, and founds and joins new ones.
import { randomBytes } from "node:crypto";
import { abortable, type Deferred, deferred, ignore, nextTurn, scoped, throwIfAborted } from "../core/async.js";
import { EMPTY, hex, utf8 } from "../core/bytes.js";
import { encode, parseStored } from "../core/codec.js";
import { asConclaveError, ConclaveError } from "../core/errors.js";
import { Credential, TokenKind } from "../core/generated/channel.js";
import { type StoredChannel, StoredJoin } from "../core/generated/stored.js";
import { Group } from "../mls/index.js";
import { LiveChannel } from "./channel.js";
import { EndedSet } from "./ended-set.js";
import { Engine } from "./engine.js";
import type { Host } from "./host.js";
import { type Admitted, Joining, refusalError } from "./joining.js";
import { expiryOf } from "./keyring.js";
import { foundRoster } from "./roster-draft.js";
import { foldersOf, rowsOf } from "./rows.js";
import { ChannelState, type Seating } from "./state.js";
import { NO_CLAIM } from "./tally.js";
import type { Token } from "./token.js";
import type { Channel } from "./types.js";

const MAX_JOINS = 1000;
/** How long closing waits for what is on its way to the relay. */
const LINGER_MS = 2000;
const TURN_MS = 2000;

interface Entry {
  readonly engine: Engine;
  readonly channel: Channel;
}

interface Join {
  readonly joining: Joining;
  readonly result: Deferred<Channel>;
  readonly stop: AbortController;
  waiters: number;
}

export class ChannelSet {
  /** By channel id. */
  readonly #open = new Map<string, Entry>();
  readonly #ended: EndedSet;
  /** By token id. */
  readonly #joins = new Map<string, Join>();
  /** By channel id: those whose Welcome has come, and that are about to be open. */
  readonly #entering = new Map<string, Promise<Channel>>();
  readonly #creating = new Set<string>();
  readonly #tasks = new Set<Promise<unknown>>();
  readonly #lifetime = new AbortController();

  constructor(
    private readonly host: Host,
    private readonly onChannel: (channel: Channel) => void,
  ) {
    this.#ended = new EndedSet(host);
  }

  /** Opens what the store holds. Nothing runs until all of it has been read. */
  async load(): Promise<void> {
    const { host } = this;
    await this.#ended.sweep();
    const entries = foldersOf(host.store, "channel/").map((folder) =>
      this.#entry(folder, ChannelState.load(rowsOf(host.store, folder), host.keys)),
    );
    const joinings = host.store.scan("join/").map(([, value]) => new Joining(host, parseStored(StoredJoin, value)));
    await Promise.all(entries.map(({ engine }) => engine.prepare()));
    this.#ended.load();
    for (const entry of entries) {
      this.#open.set(entry.channel.id, entry);
      entry.engine.start(true);
    }
    for (const joining of joinings) this.#pursue(joining, nextTurn());
  }

  /** The open channels, and then the ended ones that have unread messages. */
  list(): Channel[] {
    return [...[...this.#open.values()].map(({ channel }) => channel), ...this.#ended.list()];
  }

  /** Among the open channels. */
  byId(id: string): Channel | undefined {
    return this.#open.get(id)?.channel;
  }

  /** Closing waits for these, so that none writes to a closed store. */
  #track<T>(task: Promise<T>): Promise<T> {
    const settled: Promise<unknown> = task.catch(ignore).then(() => this.#tasks.delete(settled));
    this.#tasks.add(settled);
    return task;
  }

  #entry(folder: string, state: ChannelState): Entry {
    const engine: Engine = new Engine(this.host, state, (ending) => {
      state.rows.setGlobal(`channel/${folder}`, undefined);
      engine.context.later(() => this.#open.delete(channel.id));
      this.#ended.adopt(folder, engine, channel, ending);
    });
    const channel = new LiveChannel(engine);
    return { engine, channel };
  }

  /** Stores a new channel, together with what `stage` adds, and starts it. */
  async #install(info: StoredChannel, seating: Seating, stage: (state: ChannelState) => void): Promise<Channel> {
    // Folders begin with the time, so that channels open in the order that they were entered.
    const folder = Date.now().toString(16).padStart(12, "0") + hex(randomBytes(4));
    const state = ChannelState.create(rowsOf(this.host.store, folder), info, seating);
    const entry = this.#entry(folder, state);
    await entry.engine.prepare();
    throwIfAborted(this.#lifetime.signal);
    state.rows.setGlobal(`channel/${folder}`, EMPTY);
    stage(state);
    state.stage();
    state.rows.commit();
    this.#open.set(entry.channel.id, entry);
    entry.engine.start(false);
    this.onChannel(entry.channel);
    return entry.channel;
  }

  async create(name: string, receive: boolean, signal: AbortSignal | undefined): Promise<Channel> {
    const { host } = this;
    if (this.#creating.has(name) || this.list().some((channel) => channel.name === name && !channel.ended)) {
      throw new ConclaveError("name_taken", `This agent is in a channel called ${name} already. Pick another name.`);
    }
    this.#creating.add(name);
    try {
      const proof = await scoped({ signals: [signal, this.#lifetime.signal] }, (inner) => host.prove(inner));
      const roster = foundRoster(name, host.name, host.keys);
      const { channel } = roster.charter;
      const credential = { channel, name: host.name, serial: Date.now(), proof: proof?.bytes ?? EMPTY };
      const group = await Group.create(utf8(channel), host.keys, encode(Credential, credential));
      const seating = { group, roster, cursor: undefined, claim: NO_CLAIM, proofExpiresAtMs: expiryOf(proof) };
      return await this.#install({ secret: randomBytes(32), receive }, seating, ignore);
    } finally {
      this.#creating.delete(name);
    }
  }

  /** The request outlives the signal. */
  async join(token: Token, receive: boolean, signal: AbortSignal): Promise<Channel> {
    if (token.kind !== TokenKind.TOKEN_KIND_CHANNEL) {
      throw new ConclaveError("invalid_token", "The token is for a service, not for a channel. Dial it instead.");
    }
    const id = hex(token.channel);
    // The seat may have ended while this agent was away.
    await this.byId(id)?.sync({ signal });
    throwIfAborted(this.#lifetime.signal);
    const known = this.byId(id);
    if (known) return known;
    const entering = this.#entering.get(id);
    if (entering) return abortable(entering, signal);

    let join = this.#joins.get(token.id);
    if (!join && token.expiresAtMs <= Date.now()) throw refusalError("token_expired");
    if (!join && this.#joins.size >= MAX_JOINS) {
      throw new ConclaveError("overloaded", `${MAX_JOINS} join requests are waiting already. Wait for some to end.`);
    }
    join ??= this.#pursue(Joining.begin(this.host, token, receive), this.#turnAt(id));
    join.waiters++;
    try {
      return await abortable(join.result.promise, signal);
    } finally {
      join.waiters--;
    }
  }

  /** A second request would reseat this agent, so one with another token first gets a moment to succeed. */
  async #turnAt(channel: string): Promise<void> {
    const earlier = [...this.#joins.values()].filter(({ joining }) => joining.channel === channel);
    const limits = { signals: [this.#lifetime.signal], timeoutMs: TURN_MS };
    await scoped(limits, () => Promise.allSettled(earlier.map(({ result }) => result.promise))).catch(ignore);
  }

  #pursue(joining: Joining, after: Promise<void>): Join {
    const join: Join = { joining, result: deferred<Channel>(), stop: new AbortController(), waiters: 0 };
    const { signal } = join.stop;
    this.#joins.set(joining.token.id, join);
    const run = async (): Promise<void> => {
      try {
        await after;
        const admitted = await joining.run(signal);
        throwIfAborted(signal);
        await this.#enter(joining, admitted);
      } catch (cause) {
        if (signal.aborted) return;
        const error = asConclaveError(cause, "unavailable", `Joining ${joining.token.name} failed. Try again.`);
        this.#joins.delete(joining.token.id);
        join.result.reject(error);
        if (join.waiters === 0) this.host.warn(error);
        // After any other failure the request may yet be granted, so its keys are kept for the next start.
        if (error.code !== "storage" && error.code !== "closed") this.host.store.write([[joining.storeKey, undefined]]);
      }
    };
    this.#track(run()).catch(ignore);
    return join;
  }

  async #enter(joining: Joining, admitted: Admitted): Promise<void> {
    // Requests with other tokens of the channel end here. One may yet reseat this agent, so their keys move along.
    const joins = [...this.#joins.values()].filter((join) => join.joining.channel === joining.channel);
    for (const join of joins) if (join.joining !== joining) join.stop.abort();
    const packages = joins.flatMap((join) => join.joining.packages).sort((a, b) => a.serial - b.serial);
    const installing = this.#install({ secret: admitted.secret, receive: joining.receive }, admitted, (state) => {
      state.setKeyring(packages.filter(({ serial }) => serial > admitted.used.serial));
      if (admitted.again) state.touch({ gap: "expired" });
      for (const join of joins) state.rows.setGlobal(join.joining.storeKey, undefined);
    });
    for (const join of joins) installing.then(join.result.resolve, join.result.reject);
    this.#entering.set(joining.channel, installing);
    await installing.finally(() => {
      this.#entering.delete(joining.channel);
      for (const join of joins) this.#joins.delete(join.joining.token.id);
    });
  }

  /** `linger`: the relay is in reach, so what is on its way gets a moment to arrive. */
  async close(linger: boolean): Promise<void> {
    const closed = new ConclaveError("closed", "The agent is closed.");
    this.#lifetime.abort(closed);
    for (const { stop, result } of this.#joins.values()) {
      stop.abort(closed);
      result.reject(closed);
    }
    const engines = [...this.#open.values()].map(({ engine }) => engine);
    await scoped({ signals: [], timeoutMs: linger ? LINGER_MS : 0 }, (signal) =>
      Promise.allSettled(engines.map((engine) => engine.context.call(signal, (inner) => engine.settle(inner)))),
    ).catch(ignore);
    await Promise.all(engines.map((engine) => engine.close()));
    await this.#ended.close();
    await Promise.all(this.#tasks);
    this.#open.clear();
  }
}
