// The member who started a session, and alone changes who is in it.
import { abortable, ignore, throwIfAborted } from "../core/async.js";
import { ConclaveError } from "../core/errors.js";
import { MAX_MEMBERS } from "../core/limits.js";
import { quoted } from "../core/text.js";
import { keyPackageOwner, SlimMlsGroup, slimKeyPackage } from "../mls/slim-group.js";
import { type Address, addressOf } from "./address.js";
import { Recent, Serial } from "./collections.js";
import { type Command, type CommandOf, type ControlFrame, type DataFrame, LEAVE_REPLY, refusal } from "./endpoint.js";
import { GroupUpdateOp, type Participant } from "./generated/dataplane.js";
import { credentialCheck, encryption, seatsOf } from "./protection.js";
import { type Peer, participantOf } from "./roster.js";
import { Session, type SessionHost } from "./session.js";
import type { Settings } from "./settings.js";

const LEAVE_REQUEST: Command = { $case: "leaveRequest", value: {} };

/** An instance that has answered to a name. */
interface Candidate {
  readonly address: Address;
  readonly id: string;
}

const isFrom = ({ source, signer }: ControlFrame, who: Pick<Peer, "address" | "id">): boolean =>
  source.key === who.address.key && signer.id === who.id;

export class Moderator extends Session {
  readonly #group: SlimMlsGroup;
  /** Members apply commits in order, so each change waits for the one before. */
  readonly #changes = new Serial();
  /** Those who were removed, and may not know it. */
  readonly #removed = new Recent<string>(MAX_MEMBERS);
  readonly #admitting = new Set<string>();
  readonly #rejoining = new Set<Peer>();
  #subscribed: Promise<unknown> | undefined;

  private constructor(host: SessionHost, settings: Settings, group: SlimMlsGroup) {
    super(host, settings, host.endpoint.id);
    this.#group = group;
    this.protection = encryption(() => group);
    this.reseat(seatsOf(group, host.endpoint.tokens), [], true);
  }

  static async start(host: SessionHost, settings: Settings): Promise<Moderator> {
    const { keys, tokens } = host.endpoint;
    const own = await slimKeyPackage(keys, await tokens.issue());
    return new Moderator(host, settings, await SlimMlsGroup.create(own, credentialCheck(tokens)));
  }

  /** Waits for the name to answer until `signal` fires. Other changes go on meanwhile. */
  async add(name: string, signal: AbortSignal): Promise<void> {
    const candidate = await this.#discover(name, signal);
    if (this.#isMember(candidate))
      return abortable(
        this.#changes.run(async () => {}),
        signal,
      );
    this.#checkRoom(candidate);
    this.#subscribed ??= this.subscribe();
    await abortable(this.#subscribed, signal);
    this.#admitting.add(candidate.id);
    try {
      const reply = await this.#invite(candidate, signal);
      await this.#changes.run(() => this.#admit(candidate, reply, signal));
    } finally {
      this.#admitting.delete(candidate.id);
    }
  }

  remove(peer: Peer): Promise<void> {
    return this.#changes.run(() => this.#expel(peer));
  }

  protected async farewell(signal: AbortSignal): Promise<void> {
    const participants = this.#list().flatMap(({ name }) => name ?? []);
    await this.#announce({ $case: "groupClose", value: { participants } }, this.roster.peers(), signal);
  }

  override async receive(frame: DataFrame | ControlFrame): Promise<void> {
    const stray =
      "command" in frame && ["heartbeat", "updateParticipantState", "rejoinRequest"].includes(frame.command.$case);
    if (stray && this.#removed.has(frame.signer.id) && !this.peerOf(frame) && !this.#admitting.has(frame.signer.id)) {
      this.exchange.tell(frame.source, LEAVE_REQUEST);
    }
    return super.receive(frame);
  }

  protected async obey(frame: ControlFrame): Promise<void> {
    const { command } = frame;
    const peer = this.peerOf(frame);
    if (command.$case === "leaveRequest") {
      // Whoever signs it can take out only itself.
      void this.endpoint.reply(frame, LEAVE_REPLY);
      if (!peer || frame.repeated) return;
      if (!this.settings.group) return this.end("peer_closed");
      this.markOffline(peer);
      this.#inBackground("a member who left could not be removed", () => this.#expel(peer, false));
    } else if (command.$case === "rejoinRequest" && peer && !frame.repeated && !this.#rejoining.has(peer)) {
      this.#rejoining.add(peer);
      this.markOffline(peer);
      const readmit = (): Promise<void> => this.#readmit(peer, frame.messageId, command.value.keyPackage);
      this.#inBackground("a member could not rejoin", () => readmit().finally(() => this.#rejoining.delete(peer)));
    } else if (command.$case === "groupClose" || command.$case === "groupUpdate") {
      throw refusal("not_permitted", frame.source.name, "only the moderator may change or close a group");
    }
  }

  #inBackground(failure: string, change: () => Promise<void>): void {
    this.#changes.run(change).catch((cause) => this.warn(failure, cause));
  }

  #isMember({ address, id }: Pick<Peer, "address" | "id">): boolean {
    return this.roster.at(address)?.id === id;
  }

  #list(): Participant[] {
    return [this.ownEntry(), ...this.roster.peers().map(participantOf)];
  }

  /** Official clients tell members apart by name alone. Gives the former instance whose seat must end first. */
  #checkRoom({ address }: Candidate): Peer | undefined {
    const peers = this.roster.peers();
    const former = peers.find((peer) => peer.address.name === address.name);
    if (former?.online || (this.settings.group && address.name === this.endpoint.address.name)) {
      const message = `Another instance of ${quoted(address.name)} is in the group. Remove it first.`;
      throw new ConclaveError("name_taken", message);
    }
    if (!former && peers.length + 1 >= MAX_MEMBERS) {
      throw new ConclaveError("overloaded", `A group has at most ${MAX_MEMBERS} members. Remove one first.`);
    }
    return former;
  }

  async #discover(name: string, signal: AbortSignal): Promise<Candidate> {
    for (;;) {
      // An official client answers each id once, so after a lost answer only a new request gets another.
      const candidate = await this.exchange.ask({
        to: addressOf(name),
        command: { $case: "discoveryRequest", value: {} },
        answer: ({ command, source, signer }) =>
          command.$case === "discoveryReply" && source.name === name ? { address: source, id: signer.id } : undefined,
        signal,
      });
      if (candidate) return candidate;
    }
  }

  async #invite(candidate: Candidate, signal: AbortSignal): Promise<CommandOf<"joinReply">> {
    const { group, retry } = this.settings;
    const value = {
      timerSettings: { timeout: retry.intervalMs, maxRetries: retry.maxRetries },
      channel: group?.data.wire,
      control: group?.control.wire,
      mlsSettings: { headerIntegrityValidationPercent: 100 },
    };
    const reply = await this.exchange.ask({
      to: candidate.address,
      command: { $case: "joinRequest", value },
      answer: (frame) =>
        isFrom(frame, candidate) && ["joinReply", "groupNack"].includes(frame.command.$case)
          ? frame.command
          : undefined,
      patient: true,
      signal,
    });
    if (reply?.$case === "joinReply") return reply.value;
    throw new ConclaveError("declined", `${quoted(candidate.address.name)} declined.`);
  }

  /** The payload of a reply is not signed, so the key package must itself show that it is the sender's. */
  async #commitWith(
    keyPackage: Uint8Array | undefined,
    who: Pick<Peer, "address" | "id">,
    remove?: string,
  ): Promise<{ commit: Uint8Array; welcome: Uint8Array }> {
    try {
      const owner = keyPackageOwner(keyPackage as Uint8Array);
      if (owner.id !== who.id) throw new Error("The key package holds another key.");
      await this.endpoint.tokens.verify(owner.token);
      const { commit, welcome } = await this.#group.commit({ add: keyPackage, remove });
      return { commit, welcome: welcome as Uint8Array };
    } catch (cause) {
      throw new ConclaveError("untrusted", `${quoted(who.address.name)} sent no valid key package of its own.`, {
        cause,
      });
    }
  }

  async #admit(
    candidate: Candidate,
    { keyPackage, participant }: CommandOf<"joinReply">,
    signal: AbortSignal,
  ): Promise<void> {
    throwIfAborted(signal);
    if (this.#isMember(candidate)) return;
    const former = this.#checkRoom(candidate);
    if (former) await this.#expel(former);
    const { commit, welcome } = await this.#commitWith(keyPackage, candidate);
    const others = this.roster.peers();
    const entry = {
      ...this.ownEntry(),
      name: candidate.address.wire,
      settings: participant?.settings ?? this.ownEntry().settings,
    };
    this.exchange.counterpart = candidate.address;
    this.reseat(seatsOf(this.#group, this.endpoint.tokens), [...this.#list(), entry], true, candidate);
    const peer = this.roster.at(candidate.address) as Peer;
    const mls = { commitId: Number(this.epoch), mlsContent: welcome };
    const [, welcomed] = await Promise.all([
      this.#announce(this.#update(GroupUpdateOp.ADD, peer, this.#list(), commit), others),
      this.#confirm(peer, { $case: "groupWelcome", value: { participants: this.#list(), mls } }),
    ]);
    if (welcomed) return;
    peer.online = false;
    await this.#expel(peer);
    throw new ConclaveError(
      "timeout",
      `${quoted(peer.address.name)} accepted, but did not confirm its keys. Try again.`,
    );
  }

  async #expel(peer: Peer, notify = true): Promise<void> {
    if (!this.roster.peers().includes(peer)) return;
    const before = this.#list();
    const { commit } = await this.#group.commit({ remove: peer.id });
    this.#removed.add(peer.id as string);
    this.reseat(seatsOf(this.#group, this.endpoint.tokens), before, true);
    await this.#announce(this.#update(GroupUpdateOp.REMOVE, peer, before, commit), this.roster.peers());
    if (!notify) return;
    if (!peer.online) return this.exchange.tell(peer.address, LEAVE_REQUEST);
    const answer = (frame: ControlFrame): true | undefined => isFrom(frame, peer) || undefined;
    await this.exchange.ask({ to: peer.address, command: LEAVE_REQUEST, answer });
  }

  async #readmit(peer: Peer, messageId: number, keyPackage: Uint8Array): Promise<void> {
    if (!this.roster.peers().includes(peer)) return;
    const { commit, welcome } = await this.#commitWith(keyPackage, peer, peer.id);
    peer.online = true;
    this.reseat(seatsOf(this.#group, this.endpoint.tokens), this.#list(), true);
    this.announceHealing(peer);
    const reply: Command = { $case: "rejoinReply", value: { commitId: Number(this.epoch), mlsContent: welcome } };
    this.#confirm(peer, reply, messageId).catch(ignore);
    await this.#announce(this.#update(GroupUpdateOp.REJOIN, peer, this.#list(), commit), this.roster.peers());
  }

  #update(op: GroupUpdateOp, peer: Peer, participants: Participant[], commit: Uint8Array): Command {
    const mls = { commitId: Number(this.epoch), mlsContent: commit };
    return { $case: "groupUpdate", value: { op, participant: participantOf(peer), participants, mls } };
  }

  #confirm(peer: Peer, command: Command, messageId?: number): Promise<true | undefined> {
    const answer = (frame: ControlFrame): true | undefined =>
      (isFrom(frame, peer) && frame.command.$case === "groupAck") || undefined;
    return this.exchange.ask({ to: peer.address, command, messageId, answer });
  }

  /** Tells the whole group, and waits for those who are online. One who misses a commit has to rejoin. */
  async #announce(command: Command, audience: Peer[], signal?: AbortSignal): Promise<void> {
    if (audience.length === 0) return;
    const awaited = new Set(audience.filter(({ online }) => online));
    if (awaited.size === 0) return this.exchange.tell("control", command);
    const settled = (): boolean => ![...awaited].some(({ online }) => online);
    const answer = (frame: ControlFrame): true | undefined => {
      if (frame.command.$case === "groupAck") awaited.delete(this.peerOf(frame) as Peer);
      return settled() || undefined;
    };
    // One whose acknowledgement of a close was lost no longer listens to the group's names.
    const stragglers = (): Address[] =>
      command.$case === "groupClose" ? [...awaited].map((peer) => peer.address) : [];
    await this.exchange.ask({ to: "control", command, answer, needless: settled, stragglers, signal });
    for (const peer of awaited) this.markOffline(peer);
  }
}
