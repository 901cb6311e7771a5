import { type MessageStream, messageStream, type StreamOptions } from "../adapter/message-stream.js";
import { ignore } from "../core/async.js";
import type { Session } from "../index.js";

/**
 * The `Stream` for any connection or server of `@multi-agent-protocol/sdk`, under the tag `map`. It becomes the
 * session's reader. Closing it closes the session, and so does a peer that leaves 64 MiB unread. Throws
 * `invalid_argument` if given no session.
 *
 * @example new AgentConnection(mapStream(await agent.dial(token)), { name: "worker" });
 */
export function mapStream<Item = unknown>(session: Session, options: StreamOptions = {}): MessageStream<Item> {
  const { readable, writable, write } = messageStream<Item>(session, "map", options);
  // The SDK's server locks the stream for each write and drops the connection when two overlap, so all share a writer.
  const writer = writable.getWriter();
  writer.releaseLock = ignore;
  writer.write = write;
  writable.getWriter = () => writer;
  return { readable, writable };
}
