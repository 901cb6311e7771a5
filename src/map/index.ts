import { mapMessage, parseAs } from "../adapter/shapes.js";
import { type TypedChannel, typedChannel } from "../adapter/typed-channel.js";
import type { Conversation } from "../index.js";

export type { MessageStream, StreamOptions } from "../adapter/message-stream.js";
export type { TypedChannel, TypedMessage } from "../adapter/typed-channel.js";
export type { Service } from "../adapter/web.js";
export { type MapServer, type ServeMapOptions, serveMap } from "./serve.js";
export { mapStream } from "./stream.js";

/** A MAP message. The SDK's `Message` fits this type. */
export interface MapMessage {
  id: string;
  /** The sender's claim. */
  from: string;
  /** Every member of the channel gets the message, whatever this says. */
  to: string | object;
  /** Milliseconds since 1970. */
  timestamp: number;
  payload?: unknown;
  meta?: { correlationId?: string; isResult?: boolean; priority?: string; _meta?: Record<string, unknown> };
  _meta?: Record<string, unknown>;
}

/** MAP messages on a channel, under the tag `map`. */
export function mapChannel(channel: Conversation): TypedChannel<MapMessage> {
  const check = (message: unknown): MapMessage => parseAs(mapMessage, message, "MAP message");
  return typedChannel<MapMessage, MapMessage>(channel, { protocol: "map", toJson: check, fromJson: check });
}
