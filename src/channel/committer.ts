// Turns what this member wants changed into commits, and tries again when another commit wins the epoch.
import { abortable, backoffMs, type Deferred, deferred, onAbort } from "../core/async.js";
import { encode, parseStored } from "../core/codec.js";
import { asConclaveError, type ConclaveError } from "../core/errors.js";
import { StoredCommit } from "../core/generated/stored.js";
import { count } from "../core/telemetry.js";
import { Group } from "../mls/index.js";
import { type BuiltCommit, CommitDraft } from "./commit-draft.js";
import type { Context } from "./context.js";
import { type Courier, recordKey } from "./courier.js";
import type { Pleas } from "./pleas.js";
import { spreadMs } from "./spread.js";
import { storeWelcome } from "./welcome.js";

/** Commits that were refused or interrupted may still land, so their keys are kept until the epoch ends. */
const MAX_PENDING = 8;
/** Members leave it to the moderators for this long to drop the leaf of someone who is out. */
const MEMBER_DELAY_MS = 1000;

/** Adds a change to a draft. It runs anew for each attempt, does nothing if the change is in effect, and may throw. */
export type Plan = (draft: CommitDraft) => void;

interface Intent {
  readonly plan: Plan;
  readonly done: Deferred<void>;
}

export class Committer {
  /** Runs when a commit that sends are waiting for cannot be made. */
  onBlocked: ((error: ConclaveError) => void) | undefined;
  readonly #intents = new Set<Intent>();
  /** The record keys of this member's commits in this epoch. */
  readonly #pending: Set<string>;
  #attempt: { key: string; intents: Intent[]; next: Group } | undefined;
  #choresAt: number | undefined;
  #failures = 0;

  constructor(
    private readonly context: Context,
    private readonly courier: Courier,
    private readonly pleas: Pleas,
  ) {
    this.#pending = new Set(context.state.rows.names("key/pending/"));
  }

  get busy(): boolean {
    return this.#attempt !== undefined;
  }

  /** Resolves once the change is in the log and in effect. */
  submit(plan: Plan, signal: AbortSignal): Promise<void> {
    const intent = { plan, done: deferred() };
    this.#intents.add(intent);
    const stop = onAbort(signal, () => this.#intents.delete(intent));
    this.context.kick();
    return abortable(intent.done.promise, signal).finally(stop);
  }

  #finish(intent: Intent, error?: unknown): void {
    this.#intents.delete(intent);
    this.context.later(() => (error === undefined ? intent.done.resolve() : intent.done.reject(error)));
  }

  /** How long to leave to others the commits that nobody asked for, or `undefined` if none is needed. */
  #choreDelay(): number | undefined {
    const { state, isModerator } = this.context;
    const { progress, roster } = state;
    if (progress.mustRekey || progress.mustConfess) return 0;
    const anyone = spreadMs(roster.seats.size);
    if (progress.mustRecount || this.pleas.servable().length > 0) return anyone;
    if (isModerator && roster.charter.departures.length > 0) return spreadMs(roster.charter.moderators.length);
    return state.hasUnseatedLeaves ? MEMBER_DELAY_MS + anyone : undefined;
  }

  #choresDue(urgent: boolean): boolean {
    const delay = this.#choreDelay();
    if (delay === undefined) this.#choresAt = undefined;
    else this.#choresAt ??= Date.now() + delay + (this.#failures && backoffMs(this.#failures, 500, 60_000));
    return this.#choresAt !== undefined && (urgent || this.context.due(this.#choresAt));
  }

  /** `urgent`: sends are waiting for a new epoch. */
  async step({ urgent = false, restart = false }: { urgent?: boolean; restart?: boolean }): Promise<void> {
    if (this.#attempt) return;
    const chores = restart || this.#choresDue(urgent);
    if (!chores && this.#intents.size === 0) return;
    const draft = new CommitDraft(this.context.host, this.context.state);
    draft.tidy();
    const intents = restart ? [] : this.#plan(draft);
    for (const { offer } of this.pleas.servable()) {
      try {
        if (!draft.full) draft.place(offer);
      } catch (error) {
        this.pleas.close(offer.holder.id);
        this.context.warn("Skipped a request for healing", error);
      }
    }
    if (draft.empty && !chores) return;
    this.#choresAt = undefined;
    try {
      this.#send(await draft.build(restart), intents);
    } catch (error) {
      this.#fail(intents, error);
    }
  }

  /** The intents that the draft now holds. */
  #plan(draft: CommitDraft): Intent[] {
    const planned: Intent[] = [];
    for (const intent of this.#intents) {
      if (draft.full) break;
      // What follows from an earlier change in the draft is not certain until that has won.
      const certain = draft.empty;
      try {
        intent.plan(draft);
        if (draft.empty) this.#finish(intent);
        else planned.push(intent);
      } catch (error) {
        if (certain) this.#finish(intent, error);
      }
    }
    return planned;
  }

  #send({ record, welcome, next, proofExpiresAtMs }: BuiltCommit, intents: Intent[]): void {
    const { context } = this;
    const key = recordKey(record);
    const slots = next.takeSlots().flatMap(([slot, value]) => (value ? [{ slot, value }] : []));
    context.state.rows.set(`key/pending/${key}`, encode(StoredCommit, { group: next.save(), slots, proofExpiresAtMs }));
    this.#pending.add(key);
    if (this.#pending.size > MAX_PENDING) this.#discard(this.#pending.values().next().value as string);
    const attempt = { key, intents, next };
    this.#attempt = attempt;

    const refused = (error: unknown): void => {
      if (this.#attempt === attempt) this.#fail(intents, error);
    };
    const post = (): void => {
      if (this.#attempt === attempt) this.courier.post(key, record, { refused });
    };
    if (!welcome) return void post();
    context.later(() => {
      storeWelcome(context.host.log, welcome.secret, welcome.bytes, context.signal).then(
        () => context.run(post),
        (error) => context.run(() => refused(error)),
      );
    });
  }

  #fail(intents: Intent[], cause: unknown): void {
    const error = asConclaveError(cause, "unavailable", "The change could not be made. Try again.");
    this.#attempt = undefined;
    this.#failures++;
    for (const intent of intents) this.#finish(intent, error);
    if (intents.length === 0) this.context.warn("A commit failed, and will be tried again", error);
    this.onBlocked?.(error);
    this.context.kick();
  }

  #discard(key: string): void {
    this.#pending.delete(key);
    this.context.state.rows.set(`key/pending/${key}`, undefined);
    this.courier.drop(key);
  }

  isOwn(key: string): boolean {
    return this.#pending.has(key);
  }

  /** One of this member's commits has won: enters the epoch that it leads to. */
  won(key: string, position: number): void {
    const { state, host } = this.context;
    const { group, slots, proofExpiresAtMs } = parseStored(StoredCommit, state.rows.get(`key/pending/${key}`));
    for (const intent of this.#attempt?.key === key ? this.#attempt.intents : []) this.#finish(intent);
    this.#failures = 0;
    count("commit");
    const values = slots.map(({ slot, value }): [number, Uint8Array] => [slot, value]);
    const next = this.#attempt?.key === key ? this.#attempt.next : Group.restore(group, values, host.keys);
    state.enter(next, position, values);
    state.touch({ proofExpiresAtMs });
  }

  /** A commit did not count: it lost to a notice or, with `error`, broke a rule. */
  lost(key: string, error?: unknown): void {
    if (!this.#pending.has(key)) return;
    this.#discard(key);
    if (this.#attempt?.key !== key) return;
    if (error === undefined) this.#attempt = undefined;
    else this.#fail(this.#attempt.intents, error);
  }

  /** The epoch is over. The intents that it did not fulfil are planned anew in the next. */
  abandon(): void {
    for (const key of this.#pending) this.#discard(key);
    this.#attempt = undefined;
    this.#choresAt = undefined;
  }
}
