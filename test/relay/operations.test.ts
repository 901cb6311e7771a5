import { existsSync, readFileSync } from "node:fs";
import { connect as connectTcp } from "node:net";
import { join } from "node:path";
import { Client, credentials, status } from "@grpc/grpc-js";
import { startRelay } from "agent-conclave/relay";
import { afterEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { deferred } from "../../src/core/async.js";
import { createApiKey } from "../../src/relay/auth/api-keys.js";
import { Listener } from "../../src/relay/listener.js";
import { connected, metric, newTopic, reader, records } from "../support/logs.js";
import { hasNats, startNats } from "../support/nats.js";
import { CLI, run, start, tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";

const KiB = 1024;
const overloaded = (promise, reason) =>
  expect(promise).rejects.toMatchObject({ code: "overloaded", message: expect.stringMatching(reason) });

afterEach(() => vi.useRealTimers());

describe("limits hold for one principal and leave another alone", () => {
  async function tenants(limits, options = {}) {
    const apiKeysFile = join(tempDir(), "keys.txt");
    const [a, b] = ["a", "b"].map((name) => ({ token: createApiKey({ file: apiKeysFile, name }) }));
    const relay = await testRelay({ apiKeysFile, limits, metricsPort: 0, ...options });
    return { relay, apiKeysFile, a, b, url: relay.url, topic: newTopic() };
  }

  test("connections", async () => {
    const { relay, url, a, b } = await tenants({ connections: 2 });
    const [first] = [await connected(url, a), await connected(url, a)];
    await overloaded(connected(url, a), /2 connections/);
    await connected(url, b);
    await first.close();
    await expect.poll(() => metric(relay, "connections")).toBe(2);
    await connected(url, a);
  });

  test("topics, over all its connections", async () => {
    const { url, a, b, topic } = await tenants({ topics: 2 });
    const [one, two, other] = await Promise.all([a, a, b].map((auth) => connected(url, auth)));
    await other.append(topic, records("x"));
    const held = [reader(one, topic), reader(two, topic)];
    await Promise.all(held.map((each) => each.take(1)));
    await overloaded(reader(one, topic).take(1), /2 followed topics/);
    expect(await reader(other, topic).texts(1)).toEqual(["x"]);
    held[0].abort();
    expect(await reader(one, topic).texts(1)).toEqual(["x"]);
  });

  test("the append rate, which reconnecting does not reset", async () => {
    vi.useFakeTimers({ toFake: ["performance"] });
    const { url, a, b, topic } = await tenants({ appendBytesPerSecond: 100 * KiB });
    const append = async (auth) => {
      const client = await connected(url, auth);
      await client.append(topic, [Buffer.alloc(100 * KiB)]).finally(() => client.close());
    };
    await append(a);
    await append(a);
    await overloaded(append(a), /102400 bytes a second/);
    await append(b);
    vi.advanceTimersByTime(1000);
    await append(a);
    await overloaded(append(a), /bytes a second/);
  });

  test("stored bytes, by default a quarter of the cap, also after a restart", async () => {
    const options = { dataDir: tempDir(), maxBytes: 1000 * KiB };
    const { relay, apiKeysFile, url, a, b, topic } = await tenants({}, options);
    const record = [Buffer.alloc(200 * KiB)];
    await (await connected(url, a)).append(topic, record);
    await relay.close();
    const again = await testRelay({ apiKeysFile, ...options });
    await overloaded((await connected(again.url, a)).append(topic, record), /256000 stored bytes/);
    await (await connected(again.url, b)).append(topic, record);
  });
});

test("sockets past the relay's limit are dropped", async () => {
  const listener = new Listener(undefined, 1);
  onTestFinished(() => listener.close(0));
  const port = await listener.listen("127.0.0.1", 0);
  const sockets = [];
  const outcome = () =>
    new Promise((resolve) => {
      const socket = connectTcp(port, "127.0.0.1").on("error", () => {});
      sockets.push(socket.on("data", () => resolve("greeted")).on("close", () => resolve("dropped")));
    });
  expect([await outcome(), await outcome()]).toEqual(["greeted", "dropped"]);
  sockets[0].destroy();
  await expect.poll(outcome).toBe("greeted");
});

test.each([
  [{ port: 70_000 }, /port must be/],
  [{ port: "80" }, /port must be/],
  [{ retentionSeconds: Number.NaN }, /retentionSeconds must be/],
  [{ apiKeys: "keys.txt" }, /no option "apiKeys"/],
  [{ apiKeysFile: "" }, /apiKeysFile must be/],
  [{ insecure: "false" }, /true or false/],
  [{ logger: { info: 1 } }, /logger must be an object with the methods/],
  [{ signal: {} }, /signal must be/],
  [{ tls: { certFile: "a" } }, /tls\.keyFile/],
  [{ jwt: { jwks: "a", issuer: "b" } }, /jwt\.audience/],
  [{ limits: { topics: 0 } }, /limits\.topics/],
  [{ limits: { storedBytes: 1 } }, /only with a data folder/],
  [{ dataDir: "a", nats: "b" }, /either/],
  [{ nats: "somewhere" }, /nats:\/\//],
])("the options %j are refused", async (options, message) => {
  await expect(testRelay(options)).rejects.toMatchObject({
    code: "invalid_argument",
    message: expect.stringMatching(message),
  });
});

test("a start that fails on a taken port frees its folder", async () => {
  const [dataDir, port] = [tempDir(), Number(new URL((await testRelay()).url).port)];
  await expect(startRelay({ port, dataDir, metricsPort: 0 })).rejects.toMatchObject({
    code: "unavailable",
    message: expect.stringMatching(new RegExp(`${port} \\(EADDRINUSE\\)`)),
  });
  await testRelay({ dataDir });
});

test("gRPC health needs no credentials, and tells a watcher of the stop", async () => {
  const apiKeysFile = join(tempDir(), "keys.txt");
  createApiKey({ file: apiKeysFile, name: "a" });
  const relay = await testRelay({ apiKeysFile });
  const client = new Client(new URL(relay.url).host, credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
  onTestFinished(() => client.close());
  const codecs = [(name) => Buffer.from(name ? [0x0a, name.length, ...Buffer.from(name)] : []), (bytes) => bytes[1]];
  const check = (name) =>
    new Promise((resolve) =>
      client.makeUnaryRequest("/grpc.health.v1.Health/Check", ...codecs, name, (error, value) =>
        resolve(error?.code ?? value),
      ),
    );
  const [SERVING, NOT_SERVING] = [1, 2];
  expect(await Promise.all(["", "conclave.v1.Relay", "other"].map(check))).toEqual([
    SERVING,
    SERVING,
    status.NOT_FOUND,
  ]);
  const seen = [];
  for await (const value of client.makeServerStreamRequest("/grpc.health.v1.Health/Watch", ...codecs, "")) {
    seen.push(value);
    void relay.close();
  }
  expect(seen).toEqual([SERVING, NOT_SERVING]);
});

test("/healthz and /metrics tell the relay's state", async () => {
  const [relay, topic] = [await testRelay({ metricsPort: 0, maxBytes: KiB }), newTopic()];
  const client = await connected(relay.url);
  await client.append(topic, records("abc", "de"));
  await reader(client, topic).take(2);
  await overloaded(client.append(topic, [Buffer.alloc(KiB)]), /cap of 1024/);
  const expected = {
    healthy: 1,
    connections: 1,
    subscriptions: 1,
    stored_bytes: 517,
    appended_records_total: 2,
    appended_bytes_total: 5,
    delivered_records_total: 2,
    'refusals_total{code="overloaded"}': 1,
  };
  for (const [name, value] of Object.entries(expected))
    expect([name, await metric(relay, name)]).toEqual([name, value]);
  const statusOf = async (path) => (await fetch(relay.metricsUrl + path)).status;
  expect([await statusOf("/healthz"), await statusOf("/other")]).toEqual([200, 404]);
});

test.skipIf(!hasNats)("a relay that loses NATS reports it, and sends its clients on to the next relay", async () => {
  const nats = await startNats();
  const [proxy, topic] = [await startProxy(nats.url), newTopic()];
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  const relays = await Promise.all([proxy, nats].map(({ url }) => testRelay({ nats: url, metricsPort: 0 })));
  const client = await connected(relays.map(({ url }) => url).join());
  const read = reader(client, topic);
  await client.append(topic, records("a"));
  expect(await read.texts(1)).toEqual(["a"]);
  const health = async () => (await fetch(`${relays[0].metricsUrl}/healthz`)).status;
  proxy.down();
  await expect.poll(health).toBe(503);
  const pending = client.append(topic, records("b"));
  vi.advanceTimersByTime(7000);
  await pending;
  expect([await read.texts(1), await metric(relays[1], "connections")]).toEqual([["b"], 1]);
  proxy.restore();
  await expect.poll(health).toBe(200);
});

test.skipIf(!hasNats)("a relay whose own login NATS refuses does not blame its clients' credentials", async () => {
  const nats = await startNats({ config: "authorization { token: first }" });
  let token = "first";
  const logged = deferred();
  const logger = { debug() {}, info() {}, warn() {}, error: ({ code }) => logged.resolve(code) };
  // Without housekeeping the relay keeps its links through the outage, however long the restart takes.
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  const { url } = await testRelay({ nats: nats.url, natsAuth: { token: () => token }, logger });
  const [client, topic] = [await connected(url), newTopic()];
  const reading = reader(client, topic).texts(1);
  await client.head(topic);
  await nats.stop();
  await nats.start("authorization { token: second }");
  expect(await Promise.race([reading, logged.promise])).toBe("unauthenticated");
  token = "second";
  await client.append(topic, records("a"));
  expect(await reading).toEqual(["a"]);
});

describe("conclave relay", () => {
  test("stores to disk by default, logs JSON, and on SIGTERM answers exactly what it stored", async () => {
    const env = { CONCLAVE_HOME: tempDir(), CONCLAVE_RELAY_PORT: "0" };
    const relay = start(CLI, ["relay"], { env });
    const url = await relay.line();
    const [client, topic] = [await connected(url), newTopic()];
    let acknowledged = 0;
    const writers = Array.from({ length: 20 }, async () => {
      for (;;) await client.append(topic, records("x")).then(() => acknowledged++);
    });
    const stopped = Promise.allSettled(writers);
    await expect.poll(() => acknowledged).toBeGreaterThan(100);
    const { code, stdout, stderr } = await relay.kill("SIGTERM");
    await expect.poll(() => client.status).toBe("reconnecting");
    await client.close();
    await stopped;
    expect([code, stdout]).toEqual([0, `${url}\n`]);
    expect(stderr.trim().split("\n").map(JSON.parse)).toMatchObject([
      { level: "info", url, store: "sqlite" },
      { msg: "The relay has stopped." },
    ]);
    const again = await testRelay({ dataDir: join(env.CONCLAVE_HOME, "relay") });
    expect(await (await connected(again.url)).head(topic)).toBe(acknowledged);
  });

  test("takes variables, which flags beat, and keys from keygen until revoke", async () => {
    const dir = tempDir();
    const keys = join(dir, "keys.txt");
    const token = (await run(CLI, ["relay", "keygen", "team-a", "--api-keys", keys])).stdout.trim();
    expect(readFileSync(keys, "utf8")).toMatch(/^team-a /);
    const env = {
      CONCLAVE_RELAY_API_KEYS: keys,
      CONCLAVE_RELAY_DATA_DIR: join(dir, "unused"),
      CONCLAVE_RELAY_MAX_BYTES: "1.5KiB",
      CONCLAVE_RELAY_MAX_TOPICS: "",
    };
    const relay = start(CLI, ["relay", "--port", "0", "--memory", "--metrics-port", "0", "--json"], { env });
    const { url, metricsUrl } = JSON.parse(await relay.line());
    const client = await connected(url, { token });
    await overloaded(client.append(newTopic(), [Buffer.alloc(2 * KiB)]), /cap of 1536/);
    expect([await metric({ metricsUrl }, "connections"), existsSync(join(dir, "unused"))]).toEqual([1, false]);
    const reading = reader(client, newTopic())
      .take(1)
      .catch(({ code }) => code);
    expect((await run(CLI, ["relay", "revoke", "team-a"], { env })).stdout).toBe("Revoked 1 key of team-a.\n");
    expect(await reading).toBe("unauthenticated");
  });

  test.each([
    [["--memory", "--host", "127.1"], /will not listen/],
    [["--memory", "--data-dir", "x"], /only one of/],
    [["--memory", "--tls-client-ca", "x"], /--tls-cert and --tls-key/],
    [["--memory", "--max-bytes", "lots"], /such as 500MB/],
  ])("refuses %j", async (args, message) => {
    const env = { CONCLAVE_RELAY_INSECURE: "false" };
    expect(await run(CLI, ["relay", "--port", "0", ...args], { env })).toMatchObject({
      code: 2,
      stdout: "",
      stderr: expect.stringMatching(message),
    });
  });
});
