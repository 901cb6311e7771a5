// Tells those whom a commit seated where their Welcome is. The committer does so at once; others step in if it has died.
import { backoffMs } from "../core/async.js";
import { equal } from "../core/bytes.js";
import { encode, parseStored } from "../core/codec.js";
import { Answer, type CommitNote } from "../core/generated/channel.js";
import { OwedAnswer } from "../core/generated/stored.js";
import type { Context } from "./context.js";
import { addressOf, sealControl } from "./records.js";
import { ordinal } from "./rows.js";
import { signAs } from "./signed.js";
import { spreadMs } from "./spread.js";

const STAND_IN_MS = 2000;
const MAX_OWED = 1000;

interface Debt {
  owed: OwedAnswer;
  dueAt: number;
  tries: number;
  sending: boolean;
}

export class Answers {
  /** By the commit's position. */
  readonly #debts = new Map<string, Debt>();

  constructor(private readonly context: Context) {
    for (const [name, value] of context.state.rows.scan("owed/")) this.#add(name, parseStored(OwedAnswer, value));
  }

  /** Whether an answer for one of this member's own commits has yet to be tried. */
  get pending(): boolean {
    for (const { owed, tries } of this.#debts.values()) if (owed.own && tries === 0) return true;
    return false;
  }

  #add(name: string, owed: OwedAnswer): void {
    const wait = owed.own ? 0 : STAND_IN_MS + spreadMs(this.context.state.roster.seats.size);
    this.#debts.set(name, { owed, dueAt: Date.now() + wait, tries: 0, sending: false });
  }

  #remove(name: string): void {
    this.#debts.delete(name);
    this.context.state.rows.set(`owed/${name}`, undefined);
  }

  /** Called just after entering the commit's epoch. `healed` are the key packages of members who had a seat. */
  owe(note: CommitNote, healed: string[], own: boolean): void {
    const { state } = this.context;
    const replies = own || this.context.isModerator ? note.replies : [];
    if (healed.length === 0 && replies.length === 0) return;
    const { standing, tally } = state;
    const answer = { welcome: note.welcome, standing, claim: tally.claim, packages: healed, again: false };
    const name = ordinal(standing.position);
    const owed = encode(OwedAnswer, { answer, replies, own });
    state.rows.set(`owed/${name}`, owed);
    this.#add(name, parseStored(OwedAnswer, owed));
    if (this.#debts.size > MAX_OWED) this.#remove(this.#debts.keys().next().value as string);
  }

  /** Another member has answered in the log, so this one need not. */
  heard({ standing }: Answer): void {
    const name = ordinal(standing?.position ?? 0);
    const owed = this.#debts.get(name)?.owed;
    const same = standing && owed?.answer?.standing && equal(owed.answer.standing.tag, standing.tag);
    if (same && !owed.own && owed.replies.length === 0) this.#remove(name);
  }

  step(): void {
    const { context } = this;
    for (const [name, debt] of this.#debts) {
      if (debt.sending || !context.due(debt.dueAt)) continue;
      debt.sending = true;
      context.later(() => {
        this.#send(debt.owed).then(
          () => context.run(() => this.#remove(name)),
          (error) =>
            context.run(() => {
              context.warn("A Welcome could not be announced yet", error);
              Object.assign(debt, { sending: false, dueAt: Date.now() + backoffMs(debt.tries++, 1000, 60_000) });
              context.kick();
            }),
        );
      });
    }
  }

  async #send({ answer, replies }: OwedAnswer): Promise<void> {
    const { host, state, signal } = this.context;
    if (!answer) return;
    const deliveries = replies.map((reply) => ({
      to: addressOf(reply.secret, "reply"),
      message: { ...answer, packages: [reply.package], again: answer.packages.includes(reply.package) },
    }));
    if (answer.packages.length > 0) deliveries.push({ to: state.log, message: answer });
    await Promise.all(
      deliveries.map(({ to, message }) => {
        const record = sealControl(to, { $case: "answer", value: signAs(host.keys, "answer", Answer, message) });
        return host.log.append(to.topic, [record], signal);
      }),
    );
  }
}
