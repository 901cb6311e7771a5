// Runs one channel: reads its log, and does whatever is due after each step.
import { backoffMs, ignore, nextTurn, scoped, sleep } from "../core/async.js";
import { asConclaveError, ConclaveError, hasCode } from "../core/errors.js";
import type { LogRecord } from "../transport/log.js";
import { Context } from "./context.js";
import { Door } from "./door.js";
import { endedError } from "./ended-channel.js";
import type { Epoch } from "./epoch.js";
import { Fold } from "./fold.js";
import type { Host } from "./host.js";
import { Parts } from "./parts.js";
import { Reader } from "./reader.js";
import { Kind } from "./records.js";
import { Rotation } from "./rotation.js";
import type { ChannelState } from "./state.js";
import type { Ending } from "./types.js";

/** The work that is folded in one transaction, and between two turns of the event loop, counted in bytes. */
const STEP_COST = 512 * 1024;
const RECORD_COST = 8 * 1024;
/** A channel with little unread goes on while another has filled the agent's memory. */
const MIN_PAUSING_BYTES = 1024 * 1024;

const costOf = ({ data }: LogRecord): number => (data[1] === Kind.commit ? STEP_COST / 2 : RECORD_COST) + data.length;

export class Engine {
  readonly context: Context;
  readonly parts: Parts;
  readonly reader: Reader;
  readonly #fold: Fold;
  readonly #door: Door;
  readonly #rotation: Rotation;
  #sinceTurn = 0;
  #handedOver = false;
  #yieldedIn: Epoch | undefined;

  /** `onEnding` runs within the step that ends this member's seat. */
  constructor(host: Host, state: ChannelState, onEnding: (ending: Ending) => void) {
    const context = new Context(host, state);
    const parts = new Parts(context, (ending) => {
      onEnding(ending);
      this.#end(ending);
    });
    this.context = context;
    this.parts = parts;
    this.reader = new Reader(context, parts.inbox);
    this.#fold = new Fold(parts);
    this.#door = new Door(context, parts.committer);
    this.#rotation = new Rotation(context, parts.committer);
    context.onPump = () => this.#pump();
    context.onObstacle = (error) => parts.outbox.reject(error);
    parts.committer.onBlocked = (error) => this.#needsEpoch && parts.outbox.reject(error);
  }

  async prepare(): Promise<void> {
    await this.parts.pleas.load();
    await this.parts.directory.refresh(this.context.signal);
  }

  /** `resumed`: the state comes from the store, so the log may hold records of this member's that it must see first. */
  start(resumed: boolean): void {
    const { context } = this;
    context.ready = !resumed;
    context.kick();
    // The application gets a turn to listen for events.
    void nextTurn().then(() => this.#follow());
    if (resumed) this.parts.inbox.sweep().catch(ignore);
  }

  async #follow(): Promise<void> {
    const { context } = this;
    const { signal } = context;
    for (let refusals = 0; !signal.aborted; ) {
      try {
        await scoped({ signals: [signal] }, (inner) => this.#read(inner));
      } catch (cause) {
        if (signal.aborted) return;
        if (hasCode(cause, "closed")) return context.stop(cause);
        const error = asConclaveError(cause, "unavailable", "The channel's log cannot be read.");
        context.obstruct(error);
        await sleep(backoffMs(refusals++, 1000, 30_000), signal).catch(ignore);
        context.clear(error);
      }
    }
  }

  /** Reads on from the cursor, and returns when a healing has moved it. */
  async #read(signal: AbortSignal): Promise<void> {
    const { context, parts } = this;
    const { state, host } = context;
    const events = host.log.read(state.log.topic, state.progress.cursor, signal);
    if (!context.ready) this.#catchUp(signal);
    for await (const event of events) {
      if (event.kind === "records") {
        if (!(await this.#foldAll(event.records, signal))) return;
        continue;
      }
      await context.run(() => {
        parts.healer.broke(event.kind);
        context.jumps++;
        context.ready = false;
      });
      this.#catchUp(signal);
    }
    throw new ConclaveError("closed", "The connection to the relay is closed.");
  }

  #catchUp(signal: AbortSignal): void {
    const { context } = this;
    const { state, host, jumps } = context;
    const reach = async (): Promise<void> => {
      const head = await host.log.head(state.log.topic, signal);
      // A head before the cursor means that the log broke off, which the reading is about to report.
      if (head < context.position && !state.progress.broken)
        await context.briefly(() => context.jumps !== jumps, signal);
      if (head > context.position) await context.reachHead(signal);
      await context.run(() => {
        if (context.jumps !== jumps) return;
        context.ready = true;
        if (state.progress.broken) state.touch({ broken: false });
        this.parts.outbox.resume();
        context.kick();
      });
    };
    reach().catch(async () => {
      await sleep(1000, signal).then(() => this.#catchUp(signal), ignore);
    });
  }

  /** Says whether reading can go on from the last of the records. */
  async #foldAll(records: readonly LogRecord[], signal: AbortSignal): Promise<boolean> {
    const { context } = this;
    const { jumps } = context;
    const going = (): boolean => context.jumps === jumps && !context.ending && !signal.aborted;
    for (let index = 0; index < records.length && going(); ) {
      if (this.#crowded(1)) await this.#awaitRoom(signal);
      await context.run(async () => {
        while (index < records.length && going() && this.#sinceTurn < STEP_COST) {
          const record = records[index++] as LogRecord;
          this.#sinceTurn += costOf(record);
          await this.#fold.record(record);
        }
        context.later(() => this.reader.stir());
        context.kick();
      });
      if (this.#sinceTurn < STEP_COST) continue;
      await nextTurn();
      this.#sinceTurn = 0;
    }
    return going();
  }

  #crowded(share: number): boolean {
    const { used, limit } = this.context.host.unread;
    return used >= limit * share && this.parts.inbox.heldBytes >= MIN_PAUSING_BYTES;
  }

  async #awaitRoom(signal: AbortSignal): Promise<void> {
    const { context } = this;
    const error = new ConclaveError(
      "overloaded",
      `256 MiB of messages are unread, so ${context.state.roster.name} is paused. Read them, or give the agent a dataDir.`,
    );
    context.obstruct(error);
    try {
      while (this.#crowded(0.9)) await context.host.unread.freed.wait(signal);
    } finally {
      context.clear(error);
    }
  }

  /** Whether nothing may be encrypted in this epoch: someone who is out holds its keys, or they may have been used. */
  get #needsEpoch(): boolean {
    const { state } = this.context;
    return state.hasUnseatedLeaves || state.progress.mustRekey;
  }

  async #pump(): Promise<void> {
    const { healer, notices, answers, pleas, outbox, committer } = this.parts;
    await healer.step();
    notices.step();
    answers.step();
    pleas.step();
    this.#door.step();
    if (notices.outstanding || notices.leaving) return;
    const servable = pleas.servable();
    if (healer.shouldRestart(servable)) return committer.step({ restart: true });
    if (!healer.clear) return;
    this.#rotation.step();
    // Those who wait for a healing would miss what is sent now. But sends yield for one epoch only, or pleas could
    // starve them.
    const { epoch } = this.context.state;
    if (servable.length > 0 && outbox.unsettled > 0) this.#yieldedIn ??= epoch;
    const hold = this.#needsEpoch || (servable.length > 0 && this.#yieldedIn === epoch);
    // A batch made while this member's own commit is under way would only have to be encrypted again.
    if (!hold && !committer.busy) outbox.step();
    if (servable.length === 0 || outbox.unsettled === 0) this.#yieldedIn = undefined;
    await committer.step({ urgent: hold && outbox.unsettled > 0 });
  }

  /** Resolves once the log has been read to its head, by a member that can follow it. */
  async current(signal: AbortSignal): Promise<void> {
    const { context } = this;
    for (let jumps = -1; jumps !== context.jumps; ) {
      jumps = context.jumps;
      await context.reachHead(signal);
      await context.until(() => context.ready && context.state.following, signal);
    }
  }

  /** Like `current`, and then sees to the join requests that wait. */
  async sync(signal: AbortSignal): Promise<void> {
    await this.current(signal);
    await this.#door.sync(signal);
    await this.context.until(() => !this.parts.answers.pending, signal);
  }

  /** Resolves once nothing of this member's is on its way. */
  async settle(signal: AbortSignal): Promise<void> {
    const { outbox, answers, committer } = this.parts;
    await this.context.until(() => outbox.unsettled === 0 && !answers.pending && !committer.busy, signal);
  }

  #end(ending: Ending): void {
    const { context } = this;
    const { rows, roster } = context.state;
    context.ending = ending;
    rows.clear("key/");
    // These hold the secrets of Welcomes and of joiners' reply topics.
    rows.clear("owed/");
    rows.set("info", undefined);
    context.later(() => {
      this.#handedOver = true;
      context.stop(endedError(ending, roster.name));
      context.events.emit("closed", ending);
    });
  }

  async close(): Promise<void> {
    this.context.stop(new ConclaveError("closed", "The agent is closed."));
    this.reader.close();
    await this.context.idle();
    // The inbox of a channel that has ended meanwhile is closed by whoever took it over.
    if (!this.#handedOver) await this.parts.inbox.close();
  }
}
