// Joining a channel with a token, for every command that does.
import { ConclaveError, hasCode } from "../../core/errors.js";
import { noteIfSlow } from "../output.js";
import type { HomeClient } from "./home-client.js";
import type { ChannelInfo } from "./protocol.js";

export async function joinWithToken(
  home: HomeClient,
  token: string,
  options: { timeoutMs: number; receive?: boolean; signal?: AbortSignal },
): Promise<ChannelInfo> {
  const { timeoutMs, receive, signal } = options;
  const { kind, name, relay } = (await import("../../index.js")).parseToken(token);
  if (kind !== "channel") {
    const message =
      'This token is for a service, not a channel. Use it with "conclave mcp connect" or "conclave forward".';
    throw new ConclaveError("invalid_token", message);
  }
  await home.open(relay);
  // Nothing tells who is online, but a moderator who is answers at once.
  const waiting = `No moderator of ${name} is online. The request is stored: waiting for one to run any conclave command…`;
  try {
    return await noteIfSlow(waiting, home.call("join", { token, receive, timeoutMs }, signal));
  } catch (error) {
    if (!hasCode(error, "timeout")) throw error;
    throw new ConclaveError(
      "timeout",
      `No moderator of ${name} came online. The request is stored: once one has, join again with the same token.`,
      { cause: error },
    );
  }
}
