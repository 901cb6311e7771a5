// Sends the notices that end a seat or the channel, and sees to it that none that this member has seen is undone.
import { abortable, deferred } from "../core/async.js";
import { parse } from "../core/codec.js";
import { Notice, type Signed } from "../core/generated/roster.js";
import type { OwnPackage } from "../core/generated/stored.js";
import type { Charter } from "./charter.js";
import type { Context } from "./context.js";
import { type Courier, recordKey } from "./courier.js";
import { sealControl } from "./records.js";
import { signAs, signedHash } from "./signed.js";

const RETRY_MS = 5000;

export class Notices {
  /** Notices that this member has accepted and that the roster which it now holds lacks. */
  #lacking: Array<{ notice: Signed; dueAt: number }> = [];
  readonly #remindedFor = new WeakSet<OwnPackage>();

  constructor(
    private readonly context: Context,
    private readonly courier: Courier,
  ) {
    this.review();
  }

  /** Whether a member known to be out still has a seat. Until the notice is back in the log, nothing is encrypted. */
  get outstanding(): boolean {
    return this.#lacking.length > 0;
  }

  /** Called on opening and after a healing. */
  review(): void {
    const { state } = this.context;
    const lacking = state.notices().filter((notice) => state.roster.charter.withNotice(notice));
    this.#lacking = lacking.map((notice) => ({ notice, dueAt: 0 }));
  }

  step(): void {
    const { state } = this.context;
    if (!this.outstanding) return;
    this.#lacking = this.#lacking.filter(({ notice }) => state.roster.charter.withNotice(notice));
    for (const entry of this.#lacking) {
      if (entry.dueAt === Number.POSITIVE_INFINITY || !this.context.due(entry.dueAt)) continue;
      entry.dueAt = Number.POSITIVE_INFINITY;
      this.#post(entry.notice).catch(() => {
        entry.dueAt = Date.now() + RETRY_MS;
        this.context.kick();
      });
    }
  }

  /**
   * A Welcome was refused. Its makers may have missed that its signer's seat has ended, or a moderator's, so those notices
   * go to the log again. Former members can make up Welcomes, so that happens once for each key package.
   */
  remind(theirs: Charter, signerSeat: string | undefined, answered: OwnPackage): void {
    if (this.#remindedFor.has(answered)) return;
    const seats = new Set([signerSeat, ...theirs.moderators.map(({ seat }) => seat)]);
    for (const notice of this.context.state.notices()) {
      const seat = parse(Notice, notice.body)?.seat;
      if (!seats.has(seat) || !theirs.withNotice(notice)) continue;
      seats.delete(seat);
      this.#remindedFor.add(answered);
      this.#post(notice).catch((error) => this.context.warn("A removal could not be repeated", error));
    }
  }

  /** Resolves once the notice has been read back, whether or not it counted. An empty seat deletes the channel. */
  send(seat: string, since: number, signal: AbortSignal): Promise<void> {
    const { host, state } = this.context;
    const { channel, lastLink, signed } = state.roster.charter;
    const body = { channel, seat, since, link: lastLink.hash, head: signedHash(signed.head) };
    const notice = signAs(host.keys, "notice", Notice, body);
    const done = deferred();
    void this.context.run(() => void this.#post(notice).then(done.resolve, done.reject));
    return abortable(done.promise, signal);
  }

  #post(notice: Signed): Promise<void> {
    const record = sealControl(this.context.state.log, { $case: "notice", value: notice });
    return new Promise((seen, refused) => this.courier.post(recordKey(record), record, { seen, refused }));
  }
}
