// A worker that is the SLIM node, sender or receivers, through the official bindings' public API, with MLS on.
import * as slim from "@agntcy/slim-bindings";
import { Count, numbered, pingFor, STOP, sendFor } from "./traffic.mjs";
import { now, serve } from "./workers.mjs";

const SECRET = "a-secret-for-this-benchmark-alone-0123456789";
const WAIT_MS = 30_000;
slim.initializeWithConfigs(slim.newRuntimeConfig(), { ...slim.newTracingConfig(), logLevel: "error" }, [
  slim.newServiceConfig(),
]);

const nameOf = (role, index) => new slim.Name("bench", role, `${index}`);
/** The arguments of a publish: the bytes, no content type and no metadata. */
const publishing = (bytes) => [
  bytes.buffer.slice(bytes.byteOffset, bytes.byteOffset + bytes.length),
  undefined,
  undefined,
];
const members = [];
let sessions = [];
let plan;

function sendBlocking([session], { size, window, seconds }) {
  const start = now();
  const pending = [];
  let sent = 0;
  do {
    const args = publishing(numbered(sent++, size));
    if (window === 1) session.publishAndWait(...args);
    else if (pending.push(session.publish(...args)) >= window) pending.shift().wait();
  } while (now() < start + seconds * 1000);
  for (const each of pending) each.wait();
  session.publishAndWait(...publishing(STOP));
  return { sent, start };
}

function receiveBlocking({ size, echo }) {
  const counts = sessions.map(() => new Count(size));
  for (let open = [...sessions.keys()]; open.length > 0; ) {
    open = open.filter((index) => {
      const { payload } = sessions[index].getMessage(WAIT_MS);
      const more = counts[index].take(new Uint8Array(payload));
      if (more && echo) sessions[index].publish(payload, undefined, undefined);
      return more;
    });
  }
  return counts;
}

serve({
  async relay({ address }) {
    await slim.getGlobalService().runServerAsync(slim.newInsecureServerConfig(address));
    return address.startsWith("unix:") ? address : `http://${address}`;
  },

  async connect({ relay, role, count }) {
    for (let index = 0; index < count; index++) {
      const service = slim.createService(role + index);
      const link = await service.connectAsync(slim.newInsecureClientConfig(relay));
      const app = service.createAppWithSecret(nameOf(role, index), SECRET);
      await app.subscribeAsync(nameOf(role, index), link);
      members.push({ service, link, app, invited: role === "receiver" && app.listenForSessionAsync(undefined) });
    }
  },

  async open(options) {
    const [{ app, link }] = members;
    for (let index = 0; index < options.count; index++) await app.setRouteAsync(nameOf("receiver", index), link);
    plan = options;
    return { start: now() };
  },

  async enter() {
    sessions = await Promise.all(members.map(({ invited }) => invited));
  },

  async gather() {
    const { count, session } = plan;
    const config = {
      sessionType: session ? slim.SessionType.PointToPoint : slim.SessionType.Group,
      maxRetries: 10,
      interval: 1000,
      metadata: new Map(),
      mlsSettings: { headerIntegrityValidationPercent: 100 },
    };
    sessions = [await members[0].app.createSessionAndWaitAsync(config, nameOf(session ? "receiver" : "channel", 0))];
    for (let index = 0; !session && index < count; index++)
      await sessions[0].inviteAndWaitAsync(nameOf("receiver", index));
  },

  send: (options) =>
    options.blocking
      ? sendBlocking(sessions, options)
      : sendFor((payload) => sessions[0].publishAndWaitAsync(...publishing(payload)), options),

  receive: (options) =>
    options.blocking
      ? receiveBlocking(options)
      : Promise.all(
          sessions.map(async (session) => {
            for (const count = new Count(options.size); ; ) {
              const { payload } = await session.getMessageAsync(WAIT_MS);
              if (!count.take(new Uint8Array(payload))) return count;
              if (options.echo) await session.publishAsync(payload, undefined, undefined);
            }
          }),
        ),

  async ping(options) {
    const [session] = sessions;
    const trip = options.blocking
      ? (payload) => session.publish(...publishing(payload)) && session.getMessage(WAIT_MS)
      : (payload) => session.publishAsync(...publishing(payload)).then(() => session.getMessageAsync(WAIT_MS));
    const times = await pingFor(trip, options);
    await session.publishAndWaitAsync(...publishing(STOP));
    return times;
  },
});
