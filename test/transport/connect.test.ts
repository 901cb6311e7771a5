import { createServer } from "node:http2";
import fc from "fast-check";
import { afterEach, expect, onTestFinished, test, vi } from "vitest";
import { isLoopback, parseAddress } from "../../src/transport/address.js";
import { connect } from "../../src/transport/connect.js";
import { memoryTransport } from "../../src/transport/memory.js";
import { connected, newTopic, reader, records } from "../support/logs.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";

afterEach(() => vi.unstubAllEnvs());

test("addresses get their default port and one spelling", () => {
  const urls = (address) => parseAddress(address).map(({ url }) => url);
  expect(urls(" GRPCS://Relay.Example/ , grpc://[::1]:7,")).toEqual(["grpcs://relay.example:46380", "grpc://[::1]:7"]);
  expect(urls("nats://user:secret@a.example,tls://b.example:1")).toEqual([
    "nats://a.example:4222",
    "tls://b.example:1",
  ]);
});

test.each([
  ["", /empty/],
  ["localhost:46380", /must begin with grpc:\/\//],
  ["https://relay.example", /must begin with/],
  ["grpc://", /needs a host/],
  ["grpc://relay.example:99999", /port from 1/],
  ["grpc://relay.example/path", /nothing may follow/],
  ["grpc://a.example,nats://b.example", /cannot mix/],
  ["grpc://user:hunter2@relay.example", /credentials belong/],
  ["nats://user:hunter2,/x@relay.example", /not valid/],
  ["grpc://relay.example?key=hunter2", /nothing may follow/],
])("the address %j is refused with its flaw, and without its secret", (address, flaw) => {
  expect(() => parseAddress(address)).toThrow(flaw);
  expect(() => parseAddress(address)).not.toThrow(/hunter2/);
});

test("any text is an address or gets invalid_argument", () => {
  const part = fc.oneof(fc.constantFrom("grpc://", "nats://", ":", "@", ",", "[", "]", "%", "/"), fc.string());
  const parses = (parts) => {
    try {
      return parseAddress(parts.join("")).every(({ url }) => parseAddress(url)[0].url === url);
    } catch (error) {
      return error.code === "invalid_argument";
    }
  };
  fc.assert(fc.property(fc.array(part, { maxLength: 6 }), parses), { seed: 1, numRuns: 2000 });
});

test("loopback is judged by spelling", () => {
  expect(["127.0.0.1", "127.8.9.1", "::1", "::ffff:127.0.0.1", "LOCALHOST"].every(isLoopback)).toBe(true);
  expect(["0.0.0.0", "::", "192.0.2.1", "127.0.0.1.example", "localhost.example", ""].some(isLoopback)).toBe(false);
});

test("the relay defaults to $CONCLAVE_RELAY", async () => {
  const { url } = await testRelay();
  vi.stubEnv("CONCLAVE_RELAY", ` ${url}\n`);
  expect((await connected(undefined)).address).toBe(url);
});

test("only agents that share a memory transport reach each other, and one may close alone", async () => {
  const [transport, topic] = [memoryTransport(), newTopic()];
  const [a, b, stranger] = await Promise.all([transport, transport, memoryTransport()].map((each) => connected(each)));
  await a.append(topic, records("hello"));
  await a.close();
  expect([a.status, b.status, b.address]).toEqual(["closed", "connected", "memory:"]);
  expect([await reader(b, topic).texts(1), await stranger.head(topic)]).toEqual([["hello"], 0]);
  await expect(connected({})).rejects.toMatchObject({ code: "invalid_argument" });
});

test("the first connection waits for a relay that is starting, and gives up with the address and a cure", async () => {
  const proxy = await startProxy((await testRelay()).url);
  proxy.down();
  const patient = connected(proxy.url);
  await expect(connect(proxy.url, { timeoutMs: 200 })).rejects.toMatchObject({
    code: "unavailable",
    message: expect.stringMatching(new RegExp(`${proxy.url}.*conclave relay`)),
  });
  const signal = AbortSignal.timeout(10);
  await expect(connect(proxy.url, { timeoutMs: 60_000, signal })).rejects.toMatchObject({ code: "aborted" });
  proxy.restore();
  expect((await patient).status).toBe("connected");
});

test("a server that is no relay is named as such, and a gateway's 401 is a refusal", async () => {
  let status = 404;
  const server = createServer((_request, response) => response.writeHead(status).end());
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => void server.close());
  const url = `grpc://127.0.0.1:${server.address().port}`;
  await expect
    .poll(() => connect(url, { timeoutMs: 300 }).catch(({ message }) => message))
    .toMatch(/does not answer as a Conclave relay does \(HTTP status 404\)/);
  status = 401;
  await expect(connected(url)).rejects.toMatchObject({ code: "unauthenticated" });
});

test("no credential travels in clear beyond loopback, unless auth.insecure says so", async () => {
  const proxy = await startProxy((await testRelay()).url);
  // This spelling reaches the proxy, but is not one that the guard takes for loopback.
  const beyond = `grpc://127.1:${proxy.port}`;
  const inClear = { code: "invalid_argument", message: expect.stringContaining("in clear") };
  await expect(connected(beyond, { token: "secret" })).rejects.toMatchObject(inClear);
  await expect(connected(`${proxy.url},${beyond}`, { token: () => "secret" })).rejects.toMatchObject(inClear);
  vi.stubEnv("CONCLAVE_API_KEY", "secret");
  await expect(connected(beyond)).rejects.toMatchObject(inClear);
  expect(proxy.counts.connections).toBe(0);
  await connected(beyond, { token: "" });
  await connected(beyond, { insecure: true });
  expect(proxy.counts.connections).toBe(2);
});

test("malformed credentials are refused before any socket opens", async () => {
  const proxy = await startProxy((await testRelay()).url);
  const secure = proxy.url.replace("grpc:", "grpcs:");
  await expect(connected(proxy.url, { token: "two\nlines" })).rejects.toMatchObject({ code: "unauthenticated" });
  await expect(connected(proxy.url, { tls: { ca: "x" } })).rejects.toThrow(/has no TLS/);
  await expect(connected(secure, { tls: { ca: "ca.pem" } })).rejects.toThrow(/content, not its path/);
  await expect(connected(secure, { tls: { cert: "-----BEGIN X" } })).rejects.toThrow(/both cert and key/);
  expect(proxy.counts.connections).toBe(0);
});
