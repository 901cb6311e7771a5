// What the process that holds a home does for commands: its own, and those that come through the socket.
import { channelHealth, storedBytes, tokenState } from "../../agent/inspect.js";
import { ignore, scoped, sleep } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { Emitter } from "../../core/events.js";
import { parseName } from "../../core/names.js";
import type { Agent, Channel, Envelope, Member } from "../../index.js";
import { History } from "./history.js";
import { findChannel, findMembers } from "./lookup.js";
import type { ChannelInfo, HomeEvent } from "./protocol.js";
import type { HistoryEntry, Method, Outgoing, Params } from "./requests.js";
import { Shelf } from "./shelf.js";
import { type Batch, Unread } from "./unread.js";

/** How long a command waits to catch up before it goes on with what it knows. */
const SYNC_MS = 10_000;
/** A healing needs another member, who answers at once or is not online. */
const HEALING_MS = 2000;
const HISTORY_ENTRIES = 50_000;

interface Caller {
  /** The same object for all calls of one client. */
  client: object;
  signal: AbortSignal;
}

export interface Results extends Record<Method, object> {
  channels: { channels: ChannelInfo[] };
  create: ChannelInfo;
  join: ChannelInfo;
  accept: ChannelInfo;
  members: { members: Member[] };
  invite: { token: string };
  token: { state: "open" | "used" | "revoked" | "expired" };
  add: ChannelInfo;
  remove: { members: Member[] };
  role: { members: Member[] };
  rotate: ChannelInfo;
  leave: { name: string; id: string };
  delete: { name: string; id: string };
  send: { ids: string[] };
  progress: { bytes: number };
  receive: Batch;
  recall: { entries: HistoryEntry[] };
}

type Handlers = { [Name in Method]: (params: Params<Name>, caller: Caller) => Promise<Results[Name]> };

function envelopeOf({ protocol = "raw", contentType, headers, text, base64 = "" }: Outgoing): Envelope {
  return { protocol, contentType, headers, payload: text ?? Buffer.from(base64, "base64") };
}

function caughtUp(channel: Channel, signal: AbortSignal): Promise<void> {
  async function foundHealing(): Promise<void> {
    do await sleep(HEALING_MS, signal);
    while (channelHealth(channel).state !== "healing");
  }
  return Promise.race([channel.sync({ signal }), foundHealing()]);
}

function acceptInvitation(agent: Agent, wanted: string, timeoutMs: number, stop: AbortSignal): Promise<Channel> {
  const name = parseName(wanted, "channel name");
  const onTimeout = (): ConclaveError =>
    new ConclaveError(
      "timeout",
      `Nobody admitted this agent to ${name}. Ask a moderator to run "conclave add", and try again.`,
    );
  return scoped({ signals: [stop], timeoutMs, onTimeout }, async (signal) => {
    const joined = agent.channel(name);
    if (joined && !joined.ended) return joined;
    for await (const invitation of agent.invitations({ signal })) {
      if (invitation.channel === name) return invitation.accept({ timeoutMs, signal });
    }
    throw onTimeout();
  });
}

export class Service extends Emitter<{ event: [event: HomeEvent] }> {
  readonly agent: Agent;
  connected = true;
  readonly #unread: Unread;
  readonly #history: History;

  constructor(agent: Agent, home: string, passphrase: string | undefined) {
    super();
    this.agent = agent;
    this.#unread = new Unread(new Shelf({ home, name: "unread", passphrase }));
    this.#history = new History(new Shelf({ home, name: "history", passphrase }), HISTORY_ENTRIES);
    agent.on("warning", ({ code, message }) => this.emit("event", { event: "warning", code, message }));
    agent.on("status", (status) => {
      this.connected = status === "connected";
      if (status !== "closed") this.emit("event", { event: "status", status });
    });
    agent.on("channel", (channel) => this.#follow(channel));
    // What is left of an earlier stay in a channel is read first.
    for (const channel of [...agent.channels().filter(({ ended }) => ended), ...this.#open()]) this.#follow(channel);
  }

  start(): Promise<void> {
    return this.#unread.load();
  }

  call<Name extends Method>(method: Name, params: Params<Name>, caller: Caller): Promise<Results[Name]> {
    return this.#handlers[method](params, caller);
  }

  /** Frees what a client that has gone was reading. */
  forget(client: object): void {
    this.#unread.release(client);
  }

  /** Admits the join requests that are waiting, as far as that is possible in a short time. */
  admitWaiting(signal: AbortSignal): Promise<void> {
    const moderated = this.#open().filter((channel) => this.#roleIn(channel) === "moderator");
    return this.#catchUp(moderated, signal);
  }

  async close(): Promise<void> {
    await this.#unread.close();
    await this.#history.close();
  }

  readonly #handlers: Handlers = {
    channels: async ({ channel }, { signal }) => {
      const chosen = (): Channel[] => (channel === undefined ? this.#open() : [this.#find(channel)]);
      await this.#catchUp(chosen(), signal);
      return { channels: chosen().map((each) => this.#describe(each)) };
    },
    create: async ({ name, receive }, { signal }) => this.#describe(await this.agent.create(name, { receive, signal })),
    join: async ({ token, ...options }, { signal }) =>
      this.#describe(await this.agent.join(token, { ...options, signal })),
    accept: async ({ channel, timeoutMs = 60_000 }, { signal }) =>
      this.#describe(await acceptInvitation(this.agent, channel, timeoutMs, signal)),
    members: async ({ channel }, { signal }) => ({ members: (await this.#current(channel, signal)).members() }),
    invite: async ({ channel: wanted, replace, ...options }, { signal }) => {
      const channel = await this.#moderated(wanted, "invite", signal);
      const replaced = replace === undefined ? undefined : this.#members(channel, replace).key;
      return { token: await channel.invite({ ...options, replace: replaced, signal }) };
    },
    token: async ({ channel, token }) => ({ state: tokenState(this.#find(channel), token) }),
    revoke: async ({ channel, token }, { signal }) => {
      await (await this.#moderated(channel, "revoke tokens", signal)).revoke(token, { signal });
      return {};
    },
    add: async ({ channel: wanted, names, timeoutMs }, { signal }) => {
      const channel = await this.#moderated(wanted, "add members", signal);
      await channel.add(names, { timeoutMs, signal });
      return this.#describe(channel);
    },
    remove: async ({ channel: wanted, member }, { signal }) => {
      const channel = await this.#moderated(wanted, "remove members", signal);
      const { key, members } = this.#members(channel, member);
      await channel.remove(key, { signal });
      return { members };
    },
    role: async ({ channel: wanted, member, role }, { signal }) => {
      const channel = await this.#moderated(wanted, "change roles", signal);
      const { key, members } = this.#members(channel, member);
      await channel.setRole(key, role, { signal });
      return { members: members.map((each) => ({ ...each, role })) };
    },
    rotate: async ({ channel: wanted }, { signal }) => {
      const channel = await this.#current(wanted, signal);
      await channel.rotate({ signal });
      return this.#describe(channel);
    },
    leave: async ({ channel: wanted }, { signal }) => {
      const channel = await this.#current(wanted, signal);
      await channel.leave({ signal });
      return { name: channel.name, id: channel.id };
    },
    delete: async ({ channel: wanted }, { signal }) => {
      const channel = await this.#moderated(wanted, "delete it", signal);
      await channel.delete({ signal });
      return { name: channel.name, id: channel.id };
    },
    send: async ({ channel: wanted, messages }, { signal }) => {
      const channel = this.#find(wanted);
      const sent = await Promise.all(messages.map((each) => channel.send(envelopeOf(each), { id: each.id, signal })));
      return { ids: sent.map(({ id }) => id) };
    },
    progress: async ({ channel, id }) => ({ bytes: storedBytes(this.#find(channel), id) }),
    receive: async ({ channel, max = 100, timeoutMs = 5000 }, { client, signal }) => {
      const only =
        channel === undefined
          ? undefined
          : (this.#unread.queue(channel) ?? findChannel(this.#unread.queues(), channel));
      return this.#unread.receive(client, only, max, timeoutMs, signal);
    },
    ack: async ({ receipts, release }, { client }) => {
      this.#unread.acknowledge(receipts);
      if (release) this.#unread.release(client);
      return {};
    },
    remember: async ({ entries }) => {
      await this.#history.remember(entries);
      return {};
    },
    recall: async (query) => ({ entries: await this.#history.recall(query) }),
  };

  #follow(channel: Channel): void {
    const place = { channel: channel.name, channelId: channel.id };
    this.#unread.track(channel);
    for (const event of ["joined", "left", "role", "healed"] as const) {
      channel.on(event, (member) => this.emit("event", { event, ...place, member }));
    }
    channel.on("gap", ({ reason, message }) => {
      const gap = { event: "gap", ...place, reason, message } as const;
      this.#unread.noteGap(gap);
      this.emit("event", gap);
    });
    channel.on("closed", (reason) => {
      if (reason !== "closed") this.emit("event", { event: "closed", ...place, reason });
    });
  }

  async #catchUp(channels: Channel[], stop: AbortSignal): Promise<void> {
    if (!this.connected) return;
    await scoped({ signals: [stop], timeoutMs: SYNC_MS }, (signal) =>
      Promise.allSettled(channels.map((channel) => caughtUp(channel, signal))),
    ).catch(ignore);
  }

  #open(): Channel[] {
    return this.agent.channels().filter(({ ended }) => !ended);
  }

  #find(wanted: string): Channel {
    return findChannel(this.#open(), wanted);
  }

  async #current(wanted: string, signal: AbortSignal): Promise<Channel> {
    await this.#catchUp([this.#find(wanted)], signal);
    return this.#find(wanted);
  }

  async #moderated(wanted: string, action: string, signal: AbortSignal): Promise<Channel> {
    const channel = await this.#current(wanted, signal);
    if (this.#roleIn(channel) === "moderator") return channel;
    const moderator = channel.members().find(({ role }) => role === "moderator")?.name ?? "a moderator";
    throw new ConclaveError(
      "not_permitted",
      `Only a moderator of ${channel.name} may ${action}. Ask ${moderator} to do it, or to make you one with "conclave role".`,
    );
  }

  /** The members that a user means, and the name or id by which the library knows just those. */
  #members(channel: Channel, wanted: string): { key: string; members: Member[] } {
    const members = findMembers(channel.members(), wanted);
    return { key: members.length > 1 ? members[0].name : members[0].id, members };
  }

  #roleIn(channel: Channel): Member["role"] {
    return channel.members().find(({ id }) => id === this.agent.id)?.role ?? "member";
  }

  #describe(channel: Channel): ChannelInfo {
    const { name, id, epoch, fingerprint } = channel;
    const { state, unread, unconfirmed } = channelHealth(channel);
    const held = this.#unread.queue(id)?.held.length ?? 0;
    const members = channel.members().length;
    return {
      name,
      id,
      role: this.#roleIn(channel),
      members,
      epoch,
      fingerprint,
      state,
      hasUnread: unread + held > 0,
      unconfirmed,
    };
  }
}
