import { once } from "node:events";
import { createServer } from "node:http";
import { createAgent, memoryTransport } from "agent-conclave";
import { serveHttp, tunnelFetch } from "agent-conclave/http";
import { onTestFinished } from "vitest";

export const MiB = 2 ** 20;

export function closing(thing) {
  onTestFinished(() => thing.close());
  return thing;
}

/** Two agents, and a token with which the client can dial the server. */
export async function pair({ relay = memoryTransport(), ...options } = {}) {
  const server = closing(await createAgent({ name: "acme/web/server", relay, ...options }));
  const client = closing(await createAgent({ name: "acme/web/client", relay, ...options }));
  const listener = await server.listen();
  return { server, client, listener, token: await listener.invite() };
}

export async function tunnel(handlerOrUrl, { maxRequests, ...options } = {}) {
  const agents = await pair(options);
  const warnings = [];
  const service = closing(
    serveHttp(agents.listener, handlerOrUrl, { maxRequests, onWarning: (each) => warnings.push(each) }),
  );
  return { ...agents, service, warnings, fetch: closing(tunnelFetch(agents.client, agents.token)) };
}

/** A node:http server on loopback. */
export async function website(listener) {
  const server = createServer(listener);
  await once(server.listen(0, "127.0.0.1"), "listening");
  const close = () => void server.close().closeAllConnections();
  return closing({ url: `http://127.0.0.1:${server.address().port}`, close });
}

/** Answers with a description of the request. */
export async function mirror(request, response) {
  const chunks = await request.toArray().catch(() => []);
  const { method, url, headers } = request;
  response.end(JSON.stringify({ method, url, headers, body: Buffer.concat(chunks).toString() }));
}

/** A body that the test writes by hand. */
export function feed() {
  const state = { cancelled: false };
  state.stream = new ReadableStream({
    start(controller) {
      state.write = (text) => controller.enqueue(Buffer.from(text));
      state.end = () => controller.close();
      state.fail = () => controller.error(new Error("a private detail"));
    },
    cancel: () => void Object.assign(state, { cancelled: true }),
  });
  return state;
}

/** A body without end, which counts what is taken from it. */
export function endless() {
  const state = { bytes: 0, cancelled: false };
  state.stream = new ReadableStream({
    pull(controller) {
      state.bytes += 65_536;
      controller.enqueue(new Uint8Array(65_536));
    },
    cancel: () => void Object.assign(state, { cancelled: true }),
  });
  return state;
}

export const nextText = async (reader) => Buffer.from((await reader.read()).value).toString();

export async function readBytes(reader, count) {
  for (let left = count; left > 0; ) left -= (await reader.read()).value.length;
}
