// A member who was invited. It follows the moderator's commits, and asks for new keys when it has missed one.
import { abortable, deferred, ignore } from "../core/async.js";
import { hex, utf8 } from "../core/bytes.js";
import { sha256 } from "../core/crypto.js";
import { epochOf, type SlimKeyPackage, SlimMlsGroup, slimKeyPackage } from "../mls/slim-group.js";
import { type Address, freshAddress, readAddress } from "./address.js";
import { ACK, type Command, type CommandOf, type ControlFrame, LEAVE_REPLY, refusal } from "./endpoint.js";
import { type Participant as Entry, GroupUpdateOp, ParticipantState } from "./generated/dataplane.js";
import { credentialCheck, encryption, PLAINTEXT, seatsOf } from "./protection.js";
import type { Seat } from "./roster.js";
import { Session, type SessionHost } from "./session.js";
import type { Settings } from "./settings.js";

/** A missing commit is most likely being retransmitted, and a rejoin is the dearer cure. */
const TICKS_BEFORE_REJOIN = 4;
const MAX_EARLY_UPDATES = 16;
const MODERATORS_COMMANDS = new Set(["groupWelcome", "groupUpdate", "groupClose", "leaveRequest", "rejoinReply"]);

interface Update {
  readonly frame: ControlFrame;
  readonly value: CommandOf<"groupUpdate">;
}

export class Participant extends Session {
  readonly #invitation: ControlFrame;
  readonly #moderator: { address: Address; id: string };
  readonly #joined = deferred();
  /** By the epoch that each one starts. */
  readonly #updates = new Map<bigint, Update>();
  #group: SlimMlsGroup | undefined;
  /** Set while a Welcome is awaited. */
  #keyPackage: SlimKeyPackage | undefined;
  #joinReply: Command | undefined;
  #lag: { ticks: number } | undefined;
  #rejoining = false;
  #awaitingRoster = false;

  /** `invitation` is the join request. */
  constructor(host: SessionHost, settings: Settings, invitation: ControlFrame) {
    super(host, settings, invitation.signer.id);
    this.#invitation = invitation;
    this.#moderator = { address: invitation.source, id: invitation.signer.id };
    this.exchange.counterpart = invitation.source;
  }

  /** Accepts the invitation, and resolves once this member is in. */
  async join(signal: AbortSignal): Promise<void> {
    if (this.settings.encrypted) await this.#newKeyPackage();
    // Subscribing first, this member misses nothing that the others send as soon as they know of it.
    await abortable(this.subscribe(), signal);
    this.#joinReply = {
      $case: "joinReply",
      value: { keyPackage: this.#keyPackage?.bytes, participant: this.ownEntry() },
    };
    void this.endpoint.reply(this.#invitation, this.#joinReply);
    await abortable(this.#joined.promise, signal);
  }

  override reconnected(): void {
    super.reconnected();
    if (!this.protection || !this.settings.group) return;
    // The others refuse this if the keys changed meanwhile, which tells sooner than their heartbeats would.
    const { epoch } = this;
    const value = { participant: this.endpoint.address.wire, newState: ParticipantState.ONLINE, epoch };
    const answer = (frame: ControlFrame): true | undefined => {
      if (frame.signer.id !== this.moderatorId) return undefined;
      if (frame.command.$case === "groupNack" && epoch === this.epoch) this.behind();
      return true;
    };
    this.exchange.ask({ to: "control", command: { $case: "updateParticipantState", value }, answer }).catch(ignore);
  }

  protected async farewell(signal: AbortSignal): Promise<void> {
    await this.exchange.ask({
      to: this.#moderator.address,
      command: { $case: "leaveRequest", value: {} },
      metadata: { LEAVING_SESSION: "TRUE" },
      answer: ({ signer }) => signer.id === this.moderatorId || undefined,
      signal,
    });
  }

  protected override behind(): void {
    if (this.#group && this.settings.group) this.#lag ??= { ticks: 0 };
  }

  protected override tick(): void {
    super.tick();
    if (!this.#lag || this.#rejoining || ++this.#lag.ticks < TICKS_BEFORE_REJOIN) return;
    this.#rejoining = true;
    this.#rejoin()
      .catch((cause) => this.warn("this agent missed a change of keys and could not rejoin", cause))
      .finally(() => {
        this.#rejoining = false;
        this.#lag = undefined;
      });
  }

  protected async obey(frame: ControlFrame): Promise<void> {
    const { command, signer, source } = frame;
    if (command.$case === "joinRequest" && this.#joinReply) void this.endpoint.reply(frame, this.#joinReply);
    if (!MODERATORS_COMMANDS.has(command.$case)) return;
    if (signer.id !== this.moderatorId) {
      throw refusal("not_permitted", source.name, "only the moderator may change or close a group");
    }
    const { group } = this.settings;
    if (command.$case === "groupWelcome") {
      await this.#welcome(frame, command.value);
    } else if (command.$case === "groupUpdate") {
      await this.#receiveUpdate({ frame, value: command.value });
    } else if (command.$case === "rejoinReply") {
      await this.#rejoined(frame, command.value.mlsContent);
    } else if (command.$case === "groupClose") {
      void this.endpoint.reply(frame, ACK);
      this.end(group ? "deleted" : "peer_closed");
    } else {
      void this.endpoint.reply(frame, LEAVE_REPLY);
      // Before the Welcome, it is about a seat that this agent had earlier.
      if (!frame.repeated && this.protection) this.end(group ? "removed" : "peer_closed");
    }
  }

  async #newKeyPackage(): Promise<SlimKeyPackage> {
    this.#keyPackage = await slimKeyPackage(this.endpoint.keys, await this.endpoint.tokens.issue());
    return this.#keyPackage;
  }

  async #enter(welcome: Uint8Array | undefined, own: SlimKeyPackage): Promise<void> {
    const check = credentialCheck(this.endpoint.tokens);
    this.#group = await SlimMlsGroup.join(welcome as Uint8Array, own, this.moderatorId, check).catch(() => {
      throw refusal(
        "untrusted",
        this.#moderator.address.name,
        "its Welcome is not valid, or holds an untrusted member",
      );
    });
    this.#keyPackage = undefined;
  }

  async #welcome(frame: ControlFrame, { participants, mls }: CommandOf<"groupWelcome">): Promise<void> {
    if (!this.#joinReply) return;
    if (!this.protection) {
      if (this.#keyPackage) await this.#enter(mls?.mlsContent, this.#keyPackage);
      this.protection = this.#group ? encryption(() => this.#group as SlimMlsGroup) : PLAINTEXT;
      const moderator = { ...this.ownEntry(), name: this.#moderator.address.wire };
      this.#takeRoster([moderator, ...(this.settings.group ? participants : [])], !this.settings.group);
    }
    void this.endpoint.reply(frame, ACK);
    this.#joined.resolve();
    await this.#catchUp();
  }

  #takeRoster(listed: Entry[], fresh: boolean): void {
    const seats = this.#group ? seatsOf(this.#group, this.endpoint.tokens) : this.#plainSeats(listed);
    this.reseat(seats, listed, fresh, this.#moderator);
    if (!this.#group) for (const { address } of this.roster.peers()) this.roster.identify(address, plainId(address));
  }

  /** Without MLS nothing vouches for the others, and an address has to stand for a key. */
  #plainSeats(listed: Entry[]): Seat[] {
    const { id: ownId, address: own } = this.endpoint;
    const addresses = [this.#moderator.address, own, ...listed.flatMap(({ name }) => readAddress(name) ?? [])];
    return addresses.map((address) => {
      const id = { [this.#moderator.address.key]: this.moderatorId, [own.key]: ownId }[address.key] ?? plainId(address);
      return { id, subject: "", tag: `${this.settings.sessionId}-${plainId(address).slice(0, 16)}` };
    });
  }

  async #receiveUpdate(update: Update): Promise<void> {
    if (!this.settings.encrypted) {
      if (this.protection) this.#applied(update);
      return;
    }
    const epoch = epochOf(update.value.mls?.mlsContent as Uint8Array) + 1n;
    if (epoch <= this.epoch + 1n || this.#updates.size < MAX_EARLY_UPDATES) this.#updates.set(epoch, update);
    if (this.#group) await this.#catchUp();
  }

  /** Applies the commits that are next in order, then reads the messages that waited for them. */
  async #catchUp(): Promise<void> {
    for (const [epoch, update] of [...this.#updates].sort(([a], [b]) => Number(a - b))) {
      if (epoch > this.epoch + 1n) return this.behind();
      this.#updates.delete(epoch);
      if (epoch > this.epoch) {
        if (await this.#apply(update)) continue;
        // The commit that readmits this member also removes it, and may overtake the Welcome.
        if (this.#keyPackage && update.value.op === GroupUpdateOp.REJOIN) this.#updates.set(epoch, update);
        else this.end("removed");
        return;
      }
      if (epoch === this.epoch && this.#awaitingRoster) {
        this.#takeRoster(update.value.participants, false);
        this.#awaitingRoster = false;
      }
      void this.endpoint.reply(update.frame, ACK);
    }
    await this.traffic.resume();
  }

  async #apply(update: Update): Promise<boolean> {
    const group = this.#group as SlimMlsGroup;
    const stillIn = await group.apply(update.value.mls?.mlsContent as Uint8Array).catch(() => {
      throw refusal("untrusted", update.frame.source.name, "its commit is not valid, or adds an untrusted member");
    });
    if (!stillIn) return false;
    this.#lag = undefined;
    this.#applied(update);
    return true;
  }

  #applied({ frame, value: { op, participant, participants } }: Update): void {
    const subject = readAddress(participant?.name);
    const removal = op === GroupUpdateOp.REMOVE;
    const listed = removal ? participants.filter(({ name }) => readAddress(name)?.key !== subject?.key) : participants;
    this.#takeRoster(listed, op === GroupUpdateOp.ADD && !this.#awaitingRoster);
    this.#awaitingRoster = false;
    void this.endpoint.reply(frame, ACK);
    const back = op === GroupUpdateOp.REJOIN && subject ? this.roster.at(subject) : undefined;
    if (!back) return;
    back.online = true;
    this.announceHealing(back);
  }

  async #rejoin(): Promise<void> {
    // An earlier request may still be answered, and the Welcome is then for its key package.
    const { bytes } = this.#keyPackage ?? (await this.#newKeyPackage());
    const answered = await this.exchange.ask({
      to: this.#moderator.address,
      command: { $case: "rejoinRequest", value: { participant: this.endpoint.address.wire, keyPackage: bytes } },
      answer: ({ command, signer }) => (command.$case === "rejoinReply" && signer.id === this.moderatorId) || undefined,
    });
    if (!answered) throw new Error("The moderator did not answer.");
  }

  async #rejoined(frame: ControlFrame, welcome: Uint8Array): Promise<void> {
    if (this.#keyPackage && this.#group) {
      await this.#enter(welcome, this.#keyPackage);
      this.#lag = undefined;
      this.#awaitingRoster = true;
      // A member who was added anew meanwhile counts its messages from 1 again.
      const tags = new Map(seatsOf(this.#group, this.endpoint.tokens).map(({ id, tag }) => [id, tag]));
      for (const peer of this.roster.peers()) {
        if (peer.id && tags.get(peer.id) !== this.roster.seat(peer.id)?.tag) this.traffic.restart(peer);
      }
      const message = "This agent missed a change of keys and has rejoined. Messages sent meanwhile may be lost.";
      this.emit("gap", { reason: "expired", message });
      this.announceHealing(this.endpoint);
    }
    void this.endpoint.reply(frame, ACK);
    // An official moderator takes that for a replay of the request, whose source and id it shares, and then makes no
    // further change to the group. It matches acknowledgements by name alone, so one from another instance id counts.
    const from = freshAddress(this.endpoint.address.name);
    void this.endpoint.sendCommand({ ...this.exchange.route(frame.messageId, frame.source), from }, ACK);
    // The messages that waited are read once the roster has come.
    if (this.#updates.has(this.epoch)) await this.#catchUp();
  }
}

function plainId({ key }: Address): string {
  return hex(sha256(utf8(key)));
}
