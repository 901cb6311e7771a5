import { type MessageStream, messageStream, type StreamOptions } from "../adapter/message-stream.js";
import { ignore } from "../core/async.js";
import type { Session } from "../index.js";

/**
 * The `Stream` for any connection or server of `@multi-agent-protocol/sdk`, under the tag `map`. It becomes the
 * session's reader. Closing it closes the session.
 *
 * @example new AgentConnection(mapStream(await agent.dial(token)), { name: "worker" });
 */
export function mapStream<Item = unknown>(session: Session, options: StreamOptions = {}): MessageStream<Item> {
  const { readable, writable } = messageStream<Item>(session, "map", options);
  // The SDK's server locks the stream for each write and drops the connection when two overlap, so all share a writer.
  const writer = writable.getWriter();
  writer.releaseLock = ignore;
  writable.getWriter = () => writer;
  return { readable, writable };
}
