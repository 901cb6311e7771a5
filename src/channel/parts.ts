// The parts of one channel's engine, and what they do together when the roster or the epoch changes.
import type { Member } from "../core/conversation.js";
import { Answers } from "./answers.js";
import { Committer } from "./committer.js";
import type { Context } from "./context.js";
import { Courier } from "./courier.js";
import { Directory } from "./directory.js";
import { Healer } from "./healer.js";
import { Inbox } from "./inbox.js";
import { Intake } from "./intake.js";
import { Notices } from "./notices.js";
import { Outbox } from "./outbox.js";
import { Pleas } from "./pleas.js";
import type { Roster } from "./roster.js";
import type { Ending } from "./types.js";

export class Parts {
  readonly courier: Courier;
  readonly directory: Directory;
  readonly inbox: Inbox;
  readonly intake: Intake;
  readonly outbox: Outbox;
  readonly pleas: Pleas;
  readonly healer: Healer;
  readonly answers: Answers;
  readonly notices: Notices;
  readonly committer: Committer;

  constructor(
    readonly context: Context,
    /** Ends this member's seat, within the current step. */
    readonly end: (ending: Ending) => void,
  ) {
    this.courier = new Courier(context);
    this.directory = new Directory(context.host, context.state);
    this.inbox = new Inbox(context);
    this.intake = new Intake(context, this.inbox);
    this.outbox = new Outbox(context, this.courier);
    this.pleas = new Pleas(context, this.courier);
    this.healer = new Healer(context, this.courier);
    this.answers = new Answers(context);
    this.notices = new Notices(context, this.courier);
    this.committer = new Committer(context, this.courier, this.pleas);
  }

  /** Nothing that was made for the epoch can count any more. */
  leaveEpoch(newReaders: boolean): void {
    this.outbox.recall({ newReaders });
    this.committer.abandon();
  }

  /** Emits the differences between an earlier roster and the current one, and who was healed. */
  async announce(before: Roster, healed: readonly string[] = []): Promise<void> {
    const { context, directory } = this;
    const after = context.state.roster;
    const emit = (event: "joined" | "left" | "role" | "healed", member: Member): void =>
      context.later(() => context.events.emit(event, member));

    for (const seat of before === after ? [] : before.seats.values()) {
      if (after.seats.get(seat.id)?.seat === seat.seat) continue;
      emit("left", directory.member(seat, before));
      directory.forget(seat.id);
      this.intake.forget(seat.id);
      this.pleas.forget(seat.id);
    }
    await directory.refresh(context.signal);
    const sameModerators = before.charter.moderators === after.charter.moderators;
    for (const seat of before === after ? [] : after.seats.values()) {
      if (before.seats.get(seat.id)?.seat !== seat.seat) emit("joined", directory.member(seat));
      else if (!sameModerators && before.roleOf(seat) !== after.roleOf(seat)) emit("role", directory.member(seat));
    }
    for (const seat of healed.flatMap((id) => after.seats.get(id) ?? [])) emit("healed", directory.member(seat));
  }
}
