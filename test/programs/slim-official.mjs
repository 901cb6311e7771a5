// The official SLIM bindings, as a node or as clients, driven over the IPC channel: { id, op, args } in, { id, value } out.
import { EventEmitter, once } from "node:events";
import * as slim from "@agntcy/slim-bindings";

slim.initializeWithConfigs(
  { ...slim.newRuntimeConfig(), nCores: 1n },
  { ...slim.newTracingConfig(), logLevel: process.env.SLIM_LOG ?? "error" },
  [slim.newServiceConfig()],
);

/** Holding them also keeps the native objects from being collected. */
const clients = new Map();
const events = new EventEmitter();
const nameOf = (text) => new slim.Name(...text.split("/"));
const textOf = (name) => name.components().slice(0, 3).join("/");

function createApp(service, name, { sharedSecret, subject, jwt }) {
  if (jwt) {
    const algorithm = slim.JwtAlgorithm[{ HS256: "Hs256", ES256: "Es256" }[jwt.algorithm]];
    const key = (value) => ({
      key: { algorithm, format: slim.JwtKeyFormat.Pem, key: new slim.JwtKeyData.Data({ value }) },
    });
    const claims = { issuer: jwt.issuer, audience: [jwt.audience], subject: subject ?? name, duration: 3_600_000 };
    return service.createApp(
      nameOf(name),
      new slim.IdentityProviderConfig.Jwt({ config: { ...claims, key: new slim.JwtKeyType.Encoding(key(jwt.key)) } }),
      new slim.IdentityVerifierConfig.Jwt({
        config: { ...claims, subject: undefined, key: new slim.JwtKeyType.Decoding(key(jwt.trust?.[0] ?? jwt.key)) },
      }),
    );
  }
  if (!subject) return service.createAppWithSecret(nameOf(name), sharedSecret);
  const config = { id: subject, data: sharedSecret };
  const provider = new slim.IdentityProviderConfig.SharedSecret(config);
  return service.createApp(nameOf(name), provider, new slim.IdentityVerifierConfig.SharedSecret(config));
}

/** Reports each message, then the end of the session. */
async function follow(client, session) {
  client.session = session;
  events.emit(client.name);
  for (;;) {
    try {
      const { context, payload } = await session.getMessageAsync(undefined);
      client.context = context;
      const { sourceName, payloadType, metadata } = context;
      const text = Buffer.from(payload).toString();
      const message = { from: textOf(sourceName), text, payloadType, metadata: Object.fromEntries(metadata) };
      process.send({ client: client.name, message });
    } catch (error) {
      const reason = `${error.message} ${JSON.stringify(error.inner)}`;
      const ended = /closed|disconnect/i.test(reason);
      process.send({ client: client.name, [ended ? "ended" : "failure"]: reason });
      if (ended) return;
    }
  }
}

const bytes = (text) => new TextEncoder().encode(text).buffer;

const operations = {
  async serve(_, { address, tls }) {
    const config = { ...slim.newInsecureServerConfig(address), requireHeaderMac: true };
    if (tls) config.tls = { ...config.tls, insecure: false, source: new slim.TlsSource.Pem(tls) };
    await slim.getGlobalService().runServerAsync(config);
  },
  async connect(_, { name, node, identity }) {
    const service = slim.createService(`client-${clients.size}`);
    const connection = await service.connectAsync(slim.newInsecureClientConfig(node));
    const app = createApp(service, name, identity);
    await app.subscribeAsync(nameOf(name), connection);
    const client = { name, service, connection, app };
    clients.set(name, client);
    (async () => {
      for (;;) follow(client, await app.listenForSessionAsync(undefined));
    })();
  },
  async start(client, { name, group, mls = true, reliable = true, retry }) {
    if (!group) await client.app.setRouteAsync(nameOf(name), client.connection);
    const config = {
      sessionType: group ? slim.SessionType.Group : slim.SessionType.PointToPoint,
      ...(reliable && { maxRetries: retry.maxRetries, interval: retry.retryIntervalMs }),
      metadata: new Map(),
      mlsSettings: mls ? { headerIntegrityValidationPercent: 100 } : undefined,
    };
    follow(client, await client.app.createSessionAndWaitAsync(config, nameOf(name)));
  },
  async invite({ app, session, connection }, name) {
    await app.setRouteAsync(nameOf(name), connection);
    await session.inviteAndWaitAsync(nameOf(name));
  },
  remove: ({ session }, name) => session.removeAndWaitAsync(nameOf(name)),
  send: ({ session }, text, payloadType, metadata) =>
    session.publishAndWaitAsync(bytes(text), payloadType ?? undefined, metadata && new Map(Object.entries(metadata))),
  sendAll: ({ session }, texts) => {
    const sends = texts.map((text) => session.publish(bytes(text), undefined, undefined));
    return Promise.all(sends.map((send) => send.waitAsync())).then(() => {});
  },
  answer: ({ session, context }, text) => session.publishToAndWaitAsync(context, bytes(text), undefined, undefined),
  members: async ({ session }) => (await session.participantsListAsync()).map(({ name }) => textOf(name)).sort(),
  pause: ({ session }) => session.closeWithModeAndWaitAsync(slim.CloseMode.Soft),
  rejoin: ({ session }) => session.rejoinAndWaitAsync(),
  end: ({ app, session }) => app.deleteSessionAndWaitAsync(session),
};

process.on("message", async ({ id, client, op, args }) => {
  try {
    // The native side confirms an invitation before it hands the session over.
    if (!["serve", "connect", "start"].includes(op) && !clients.get(client).session) await once(events, client);
    process.send({ id, value: await operations[op](clients.get(client), ...args) });
  } catch (error) {
    process.send({ id, error: `${op}: ${error.message} ${JSON.stringify(error.inner ?? "")}` });
  }
});
// The native runtime does not stop when asked to exit.
process.on("disconnect", () => process.kill(process.pid, "SIGKILL"));
