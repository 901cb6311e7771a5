// Sends the notices that end a seat or the channel, and sees to it that none that this member has seen is undone.
import { abortable, deferred } from "../core/async.js";
import { parse } from "../core/codec.js";
import { Notice, type Signed } from "../core/generated/roster.js";
import type { OwnPackage } from "../core/generated/stored.js";
import type { Context } from "./context.js";
import { type Courier, recordKey } from "./courier.js";
import { sealControl } from "./records.js";
import type { Roster } from "./roster.js";
import { forbidden, signAs, signedHash } from "./signed.js";
import type { Welcomed } from "./welcome.js";

const RETRY_MS = 5000;

export const seatEndedBy = (notice: Signed): string => parse(Notice, notice.body)?.seat ?? "";

export class Notices {
  /** Notices that this member has accepted and that the roster which it now holds lacks. */
  #lacking: Array<{ notice: Signed; dueAt: number }> = [];
  readonly #remindedFor = new WeakSet<OwnPackage>();
  #leaving = 0;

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

  /** Whether this member's notice of leaving is under way. It makes no commit meanwhile. */
  get leaving(): boolean {
    return this.#leaving > 0;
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

  /** After a healing, reports each removal that the history which won does not honour. `before` is the roster until then. */
  reportUndone(before: Roster): void {
    const { state } = this.context;
    const undone = new Set(state.notices().map(seatEndedBy));
    for (const { notice } of this.#lacking) undone.delete(seatEndedBy(notice));
    for (const { name, seat } of state.roster.seats.values()) {
      if (!undone.has(seat) || before.charter.seats.has(seat)) continue;
      const cause = `${name} has its seat back, for the notice that ended it is void in the history that won.`;
      this.context.warn("A removal was undone", forbidden(`${cause} Have a moderator remove it again.`));
    }
  }

  /**
   * A Welcome was refused. Its makers may have missed that those who signed it or its roster are out, so those notices go
   * to the log again. Former members can make up Welcomes, so that happens once for each key package.
   */
  remind({ roster, used }: Welcomed, signer: Uint8Array): void {
    if (this.#remindedFor.has(used)) return;
    const { charter } = roster;
    const signers = [signer, charter.signed.head.signer, charter.lastLink.signer];
    const seats = new Set(signers.flatMap((key) => roster.seatOf(key)?.seat ?? []));
    for (const notice of this.context.state.notices()) {
      if (!seats.has(seatEndedBy(notice)) || !charter.withNotice(notice)) continue;
      seats.delete(seatEndedBy(notice));
      this.#remindedFor.add(used);
      this.#post(notice).catch((error) => this.context.warn("A removal could not be repeated", error));
    }
  }

  /** Resolves once the notice has been read back, whether or not it counted. An empty seat deletes the channel. */
  send(seat: string, since: number, signal: AbortSignal): Promise<void> {
    return abortable(this.#sign(seat, since), signal);
  }

  /**
   * Like `send`, for this member's own seat. A member that reads the notice but misses a commit refuses whatever the
   * leaver signed beyond the head that the notice names. So its commit under way settles first, and no other follows.
   */
  async leave(seat: string, since: number, committing: () => boolean, signal: AbortSignal): Promise<void> {
    const { context } = this;
    this.#leaving++;
    const settled = context.idle().then(() => context.until(() => !committing(), signal));
    const readBack = settled.then(() => this.#sign(seat, since));
    const resume = (): void => {
      this.#leaving--;
      context.kick();
    };
    readBack.then(resume, resume);
    await abortable(readBack, signal);
  }

  #sign(seat: string, since: number): Promise<void> {
    const { host, state } = this.context;
    const { channel, lastLink, signed } = state.roster.charter;
    const body = { channel, seat, since, link: lastLink.hash, head: signedHash(signed.head) };
    const notice = signAs(host.keys, "notice", Notice, body);
    const done = deferred();
    void this.context.run(() => void this.#post(notice).then(done.resolve, done.reject));
    return done.promise;
  }

  #post(notice: Signed): Promise<void> {
    const record = sealControl(this.context.state.log, { $case: "notice", value: notice });
    return new Promise((seen, refused) => this.courier.post(recordKey(record), record, { seen, refused }));
  }
}
