import { randomBytes } from "node:crypto";
import { serveHttp, tunnelFetch } from "agent-conclave/http";
import { sharedSecret } from "agent-conclave/identity";
import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { tempDir } from "../support/processes.js";
import { backends, testRelay } from "../support/relays.js";
import { closing, endless, feed, MiB, nextText, pair, readBytes, tunnel } from "./support.js";

const echo = (request) => new Response(request.body);
const post = (body) => ({ method: "POST", body });

describe.each(backends)("over $name", ({ start }) => {
  test("many requests share one session, dialled at the first", async () => {
    const { client, fetch } = await tunnel(echo, { relay: await start() });
    const dial = vi.spyOn(client, "dial");
    const bodies = [randomBytes(3 * MiB), ...Array.from({ length: 100 }, (_, size) => randomBytes(size))];
    const answers = await Promise.all(bodies.map(async (body) => (await fetch("/", post(body))).arrayBuffer()));
    expect(answers.map((answer, index) => bodies[index].equals(Buffer.from(answer)))).not.toContain(false);
    expect(dial).toHaveBeenCalledTimes(1);
  });

  test("headers come before any body, bodies flow both ways at once, and abort reaches the handler", async () => {
    let seen: AbortSignal;
    const handler = (request) => {
      seen = request.signal;
      return echo(request);
    };
    const { fetch } = await tunnel(handler, { relay: await start() });
    const [upload, abort] = [feed(), new AbortController()];
    const reader = (await fetch("/", { ...post(upload.stream), signal: abort.signal })).body.getReader();
    for (const word of ["ping", "pong"]) {
      upload.write(word);
      expect(await nextText(reader)).toBe(word);
    }
    abort.abort();
    await expect(reader.read()).rejects.toMatchObject({ name: "AbortError" });
    await expect.poll(() => [seen.aborted, upload.cancelled]).toEqual([true, true]);
  });
});

test("an open response carries on across a relay restart", async () => {
  const dataDir = tempDir();
  const relay = await testRelay({ dataDir });
  const events = feed();
  const { fetch } = await tunnel(() => new Response(events.stream), { relay: relay.url });
  const reader = (await fetch("/events")).body.getReader();
  events.write("before");
  expect(await nextText(reader)).toBe("before");
  await relay.close();
  events.write("during");
  await testRelay({ dataDir, port: Number(new URL(relay.url).port) });
  events.write("after");
  events.end();
  expect([await nextText(reader), await nextText(reader), (await reader.read()).done]).toEqual([
    "during",
    "after",
    true,
  ]);
});

test("the handler gets the request and the caller, and no header can pose as either", async () => {
  const handler = (request, peer) =>
    Response.json(
      { method: request.method, url: request.url, headers: Object.fromEntries(request.headers), peer },
      {
        status: 201,
        statusText: "Made",
        headers: [
          ["set-cookie", "a=1"],
          ["set-cookie", "b=2"],
        ],
      },
    );
  const { client } = await tunnel(handler, { identity: sharedSecret("0123456789abcdef0123456789abcdef") });
  const fetch = closing(tunnelFetch(client, "acme/web/server"));
  const forged = {
    "Conclave-Peer-Name": "a/b/root",
    conclave_peer_id: "1",
    "x-forwarded-user": "root",
    host: "a.invalid",
  };
  const response = await fetch(
    new Request("https://other.invalid/a?b=c#d", { method: "PUT", headers: { ...forged, kept: "yes" } }),
  );
  expect([response.status, response.statusText, response.headers.getSetCookie()]).toEqual([
    201,
    "Made",
    ["a=1", "b=2"],
  ]);
  expect(await response.json()).toEqual({
    method: "PUT",
    url: "http://conclave.invalid/a?b=c",
    headers: { kept: "yes" },
    peer: expect.objectContaining({ name: "acme/web/client", id: client.id, verified: true }),
  });
});

test("a body arrives whole however it is cut into chunks", async () => {
  const { fetch } = await tunnel(echo);
  const size = fc.oneof(fc.nat(3), fc.integer({ min: 65_000, max: 66_000 }), fc.nat(300_000));
  const property = fc.asyncProperty(fc.array(size, { maxLength: 8 }), async (sizes) => {
    const chunks = sizes.map((each) => randomBytes(each));
    const answer = await (await fetch("/", post(ReadableStream.from(chunks)))).arrayBuffer();
    return Buffer.concat(chunks).equals(Buffer.from(answer));
  });
  await fc.assert(property, { seed: 5, numRuns: 25 });
});

test("a slow body holds back its own source and no other request", async () => {
  const [download, upload] = [endless(), endless()];
  const routes = { "/down": () => new Response(download.stream), "/up": () => new Promise(() => {}), "/": echo };
  const { fetch } = await tunnel((request) => routes[new URL(request.url).pathname](request));
  const stalled = fetch("/up", post(upload.stream)).catch((error) => error.code);
  const reader = (await fetch("/down")).body.getReader();
  await readBytes(reader, MiB);
  expect((await (await fetch("/", post(new Uint8Array(8 * MiB)))).arrayBuffer()).byteLength).toBe(8 * MiB);
  expect(download.bytes).toBeLessThan(2.5 * MiB);
  expect(upload.bytes).toBeLessThan(MiB / 4);

  await readBytes(reader, 3 * MiB);
  await reader.cancel();
  await expect.poll(() => download.cancelled).toBe(true);
  await fetch.close();
  expect([await stalled, upload.cancelled]).toEqual(["closed", true]);
  await expect(fetch("/")).rejects.toMatchObject({ code: "closed" });
});

test("an early answer stops the upload", async () => {
  const { fetch } = await tunnel(() => new Response("too much", { status: 413 }));
  const upload = endless();
  expect(await (await fetch("/", post(upload.stream))).text()).toBe("too much");
  await expect.poll(() => upload.cancelled).toBe(true);
});

test("a failure is reported on the serving side only, and a cut body never looks complete", async () => {
  const body = feed();
  const routes = {
    "/throws": () => Promise.reject(new Error("a private detail")),
    "/nothing": () => undefined,
    "/cut": () => new Response(body.stream),
  };
  const { fetch, warnings } = await tunnel((request) => routes[new URL(request.url).pathname]());
  for (const path of ["/throws", "/nothing"]) {
    const response = await fetch(path);
    expect([response.status, await response.text()]).toEqual([500, "The handler failed.\n"]);
  }
  const cut = await fetch("/cut");
  body.fail();
  await expect(cut.text()).rejects.toMatchObject({
    code: "unavailable",
    message: expect.not.stringContaining("private"),
  });
  expect(warnings).toHaveLength(3);
  expect(warnings[0].cause.message).toBe("a private detail");
});

test("a lost session fails what is open, and the next request dials again", async () => {
  const { server, service, fetch } = await tunnel(() => new Response(feed().stream));
  const open = await fetch("/");
  await service.close();
  await expect(open.text()).rejects.toMatchObject({ code: "unavailable" });
  closing(serveHttp(await server.listen(), () => new Response("back")));
  expect(await (await fetch("/")).text()).toBe("back");
});

test("redirects within the tunnel are followed as fetch follows them", async () => {
  const { fetch } = await tunnel(async (request) => {
    const { status, location } = Object.fromEntries(new URL(request.url).searchParams);
    if (status) return new Response(null, { status: Number(status), headers: { location: location ?? request.url } });
    return new Response(`${request.method} ${await request.text()}`);
  });
  const kept = await fetch("/?status=307&location=/end", post("body"));
  expect([await kept.text(), kept.redirected, kept.url]).toEqual(["POST body", true, "http://conclave.invalid/end"]);
  expect(await (await fetch("/?status=303&location=/end", post("body"))).text()).toBe("GET ");
  expect((await fetch("/?status=302&location=/end", { redirect: "manual" })).status).toBe(302);
  expect((await fetch("/?status=302&location=http://other.invalid/")).status).toBe(302);
  await expect(fetch("/?status=302")).rejects.toThrow(/redirected more often/);
});

test("a handler's redirect to its own URL is followed, whatever host the caller named", async () => {
  const { fetch } = await tunnel(({ url }) =>
    url.endsWith("/old") ? Response.redirect(new URL("/new?x", url)) : new Response(url),
  );
  expect(await (await fetch("https://other.invalid/old")).text()).toBe("http://conclave.invalid/new?x");
  expect((await fetch("/old", { redirect: "manual" })).headers.get("location")).toBe("/new?x");
});

test("past a limit the refusal is quick, and room returns", async () => {
  const { fetch } = await tunnel(() => new Response(feed().stream), { maxRequests: 2 });
  const [first] = await Promise.all([fetch("/"), fetch("/")]);
  await expect(fetch("/")).rejects.toMatchObject({ code: "overloaded" });
  await expect(fetch("/", { headers: { big: "x".repeat(70_000) } })).rejects.toMatchObject({ code: "too_large" });
  await first.body.cancel();
  await expect.poll(async () => (await fetch("/")).status).toBe(200);

  const wide = await tunnel(() => new Response(feed().stream));
  const outcomes = await Promise.allSettled(Array.from({ length: 1025 }, () => wide.fetch("/")));
  expect(outcomes.flatMap(({ reason }) => reason?.code ?? [])).toEqual(["overloaded"]);
});

const frame = (version, type, content = "") => ({
  protocol: "http-tunnel",
  payload: Buffer.concat([Uint8Array.of(version, type, 0, 0, 0, 1), Buffer.from(content)]),
});
const head = (path) => frame(1, 0, JSON.stringify({ method: "POST", path, headers: [], hasBody: true }));

test.each([
  ["another protocol", ["hello"]],
  ["a newer version", [frame(2, 0)]],
  ["headers that are not JSON", [frame(1, 0, "{")]],
  ["a path that is none", [head(".other.invalid/")]],
  ["more than its credit", [head("/hold"), frame(1, 1, Buffer.alloc(MiB))]],
])("a caller that sends %s loses its own session only", async (_what, frames) => {
  const handler = (request) => (request.method === "GET" ? new Response("fine") : new Promise(() => {}));
  const { client, token, fetch } = await tunnel(handler);
  const session = await client.dial(token);
  const closed = new Promise((resolve) => session.on("closed", resolve));
  for (const each of frames) await session.send(each);
  await Promise.all([closed, session.receive()]);
  expect(await (await fetch("/")).text()).toBe("fine");
});

test.each([
  ["hello", { code: "unavailable", message: expect.stringContaining("another protocol") }],
  [frame(2, 0), { code: "unsupported_version" }],
])("a service that does not speak this tunnel's version is named as such", async (reply, error) => {
  const { client, listener, token } = await pair();
  const refused = expect(closing(tunnelFetch(client, token))("/")).rejects.toMatchObject(error);
  const { value: session } = await listener[Symbol.asyncIterator]().next();
  await session.receive({ timeoutMs: 60_000 });
  await session.send(reply);
  await refused;
});
