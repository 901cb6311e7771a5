import { sharedSecret } from "agent-conclave/identity";
import { onTestFinished } from "vitest";
import { connect } from "../../src/transport/connect.js";
import { toTransport } from "../../src/transport/log.js";
import { agent, texts } from "../support/agents.js";
import { backends } from "../support/relays.js";

export const relays = backends.filter(({ name }) => name === "gRPC" || name === "NATS");
export const SERVICE = "acme/team/service";
export const SECRET = "a secret that the whole team shares, 0123456789";
export const identity = sharedSecret(SECRET);
export const stranger = sharedSecret("a secret that only strangers know, 9876543210");

/** An agent that proves its name with the team's secret. */
export const proven = (name, relay, options = {}) => agent(name, relay, { identity, ...options });

/** Changes the delay of each timeout that is set during the test. */
export function retime(delayFor) {
  const original = globalThis.setTimeout;
  const retimed = (callback, ms, ...args) => original(callback, delayFor(ms), ...args);
  globalThis.setTimeout = Object.assign(retimed, original);
  onTestFinished(() => {
    globalThis.setTimeout = original;
  });
}

/** A closing session waits 3 s for its sends and 1.5 s for its farewell, which a busy machine may not keep to. */
const closePatiently = () => retime((ms) => (ms === 3000 || ms === 1500 ? 60_000 : ms));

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
  closePatiently();
  return { server, client, listener, token, near, far: observed(await next(listener)) };
}

/** Answers each message of each session with `reply`. */
export async function answer(listener, reply) {
  const serve = async (session) => {
    for await (const message of session.messages()) await session.send(reply(message));
  };
  for await (const session of listener) serve(session).catch(() => {});
}

export async function ask(session, text = "?") {
  await session.send(text);
  return (await texts(session, 1))[0];
}

/**
 * A way to a relay that shows what the agents on it write and follow. Appends for which `drop` holds are acknowledged
 * and not stored, the `hidden` topic shows nothing new, and `log` is a connection for the test itself.
 */
export async function tapped(relay) {
  const open = () => connect(relay, { timeoutMs: 60_000 });
  const tap = { log: await open(), written: [], followed: 0, hidden: "", drop: (_topic, _data) => false };
  onTestFinished(() => tap.log.close());
  const attach = async () => {
    const connection = await open();
    const [append, read] = [connection.append.bind(connection), connection.read.bind(connection)];
    connection.append = async (topic, records, signal) => {
      if (tap.drop(topic, records[0])) return;
      for (const data of records) tap.written.push({ topic, data });
      await append(topic, records, signal);
    };
    const head = connection.head.bind(connection);
    connection.head = async (topic, signal) => (topic === tap.hidden ? 0 : head(topic, signal));
    connection.read = async function* (...args) {
      tap.followed++;
      try {
        for await (const event of read(...args)) if (args[0] !== tap.hidden) yield event;
      } finally {
        tap.followed--;
      }
    };
    return connection;
  };
  return Object.assign(tap, { relay: toTransport({ connect: attach }) });
}
