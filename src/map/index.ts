import { mapMessage, parseAs } from "../adapter/shapes.js";
import { type TypedChannel, typedChannel } from "../adapter/typed-channel.js";
import type { Conversation } from "../index.js";

export type { MessageStream, StreamOptions } from "../adapter/message-stream.js";
export type { Service } from "../adapter/service.js";
export type { TypedChannel, TypedMessage, TypedSendOptions } from "../adapter/typed-channel.js";
export { type MapServer, type ServeMapOptions, serveMap } from "./serve.js";
export { mapStream } from "./stream.js";

/** A MAP message. The SDK's `Message` fits this type. */
export interface MapMessage {
  /** Chosen by the sender. */
  id: string;
  /** The sender's claim. */
  from: string;
  /** Every member of the channel gets the message, whatever this says. */
  to: string | object;
  /** Milliseconds since 1970. */
  timestamp: number;
  /** Any JSON value. */
  payload?: unknown;
  /** MAP's own fields about the message. A bridge takes `correlationId` as the id of what it answers. */
  meta?: { correlationId?: string; isResult?: boolean; priority?: string; _meta?: Record<string, unknown> };
  /** Free metadata. A bridge leaves its note here, under `conclave`. */
  _meta?: Record<string, unknown>;
}

/**
 * MAP messages on a channel, under the tag `map`. A conversation has one such view. Throws `invalid_argument` if given
 * no conversation.
 */
export function mapChannel(channel: Conversation): TypedChannel<MapMessage> {
  const check = (message: unknown): MapMessage => parseAs(mapMessage, message, "MAP message");
  return typedChannel<MapMessage>(channel, { protocol: "map", toJson: check, fromJson: check });
}
