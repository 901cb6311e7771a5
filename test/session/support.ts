import { sharedSecret } from "agent-conclave/identity";
import { agent } from "../support/agents.js";

export const SERVICE = "acme/team/service";
export const identity = sharedSecret("a secret that the whole team shares, 0123456789");
export const stranger = sharedSecret("a secret that only strangers know, 9876543210");

/** An agent that proves its name with the team's secret. */
export const proven = (name, relay, options = {}) => agent(name, relay, { identity, ...options });

export const next = async (iterable) => (await iterable[Symbol.asyncIterator]().next()).value;

/** Keeps a session's reasons for closing in `closed`, and those of its gaps in `gaps`. */
export function observed(session) {
  const closed = [];
  const gaps = [];
  session.on("closed", (reason) => closed.push(reason)).on("gap", ({ reason }) => gaps.push(reason));
  return Object.assign(session, { closed, gaps });
}

/** Both ends of a session that was dialled with a token. */
export async function connected(relay, { clientRelay = relay } = {}) {
  const [server, client] = await Promise.all([agent("service", relay), agent("client", clientRelay)]);
  const listener = await server.listen();
  const token = await listener.invite();
  const near = observed(await client.dial(token));
  return { server, client, listener, token, near, far: observed(await next(listener)) };
}
