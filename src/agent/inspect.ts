// What the command shows of a channel beyond the public API.
import { engineOf } from "../channel/channel.js";
import type { Engine } from "../channel/engine.js";
import { grantState, type TokenState } from "../channel/roster.js";
import { readToken } from "../channel/token.js";
import type { Channel } from "../channel/types.js";

export function tokenState(channel: Channel, token: string): TokenState {
  const { roster } = (engineOf(channel) as Engine).context.state;
  return grantState(roster.grants.get(readToken(token).id), Date.now());
}

interface ChannelHealth {
  state: "ok" | "catching_up" | "healing";
  /** The batches that wait to be read. Each holds one message or more. */
  unread: number;
  unconfirmed: number;
}

export function channelHealth(channel: Channel): ChannelHealth {
  const { context, parts } = engineOf(channel) as Engine;
  const state = !context.state.following ? "healing" : context.ready ? "ok" : "catching_up";
  return { state, unread: parts.inbox.waiting, unconfirmed: parts.outbox.unsettled };
}

/** The progress of a large send that was given an id. */
export function storedBytes(channel: Channel, id: string): number {
  return (engineOf(channel) as Engine).parts.outbox.storedBytes(id);
}
