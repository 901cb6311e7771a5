// The relay as a client in another language meets it: through proto/ and a stock gRPC library.
import { once } from "node:events";
import { connect as connectHttp2, constants } from "node:http2";
import { credentials, loadPackageDefinition, Server, status } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import fc from "fast-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { ClientFrame } from "../../src/core/generated/relay.js";
import { Listener } from "../../src/relay/listener.js";
import { Outbox } from "../../src/relay/outbox.js";
import { encodeFrame } from "../../src/transport/grpc/framing.js";
import { HTTP2_WINDOW_BYTES, LINK_PATH, REFUSAL_CODES } from "../../src/transport/grpc/protocol.js";
import { connected, metric, newTopic, reader, records } from "../support/logs.js";
import { testRelay } from "../support/relays.js";

const { Relay } = loadPackageDefinition(loadSync("proto/conclave/v1/relay.proto", { longs: Number })).conclave.v1;
const MiB = 1024 * 1024;

function stockClient({ url }) {
  const client = new Relay(new URL(url).host, credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
  onTestFinished(() => client.close());
  return client;
}

function watched(call) {
  const events = [];
  call.on("data", (frame) => events.push(...(frame.events ?? []))).on("error", () => {});
  return { call, events, ended: new Promise((resolve) => call.on("status", resolve)) };
}

/** A link on a socket of its own, for a client that does not behave. */
function rawLink({ url }, requests) {
  const session = connectHttp2(url.replace("grpc:", "http:")).on("error", () => {});
  onTestFinished(() => session.destroy());
  const stream = session.request({ ":method": "POST", ":path": LINK_PATH, "content-type": "application/grpc" });
  stream.on("error", () => {}).write(encodeFrame({ version: 1, requests }));
  return { session, stream };
}

const subscribe = (id, topic, credit) => ({
  id,
  body: { $case: "subscribe", value: { topic, position: 0, hash: Buffer.alloc(0), credit } },
});

test("a client loaded from the .proto appends, follows by credit, and meets ours", async () => {
  const [relay, topic] = [await testRelay(), newTopic()];
  const ours = await connected(relay.url);
  const { call, events, ended } = watched(stockClient(relay).Link());
  const greeting = once(call, "data");
  const requests = [
    { id: 1, subscribe: { topic, credit: 1 } },
    { id: 2, append: { topic, records: records("theirs") } },
  ];
  call.write({ version: 1, requests });
  expect((await greeting)[0].ready).toEqual({ version: 1, maxRecordBytes: 512 * 1024 });
  expect(await reader(ours, topic).texts(1)).toEqual(["theirs"]);
  await ours.append(topic, records("ours"));
  call.write({ requests: [{ id: 3, head: topic }] });
  await expect.poll(() => events).toContainEqual({ id: 3, done: 2 });
  call.write({ requests: [{ id: 1, credit: 1000 }] });
  await expect
    .poll(() => events)
    .toEqual([
      { id: 1, delivery: { records: [{ position: 1, data: Buffer.from("theirs") }] } },
      { id: 2, done: 0 },
      { id: 3, done: 2 },
      { id: 1, delivery: { records: [{ position: 2, data: Buffer.from("ours") }] } },
    ]);
  call.write({ requests: [{ id: 1, unsubscribe: true }] });
  call.end();
  expect((await ended).code).toBe(status.OK);
});

test("a bad request is refused alone, and a broken rule ends the link with its status", async () => {
  const [client, topic] = [stockClient(await testRelay()), newTopic()];
  const outcome = async (frame) => {
    const { call, events, ended } = watched(client.Link());
    call.end(frame);
    return [(await ended).code, ...events.sort((a, b) => a.id - b.id).map(({ refusal }) => refusal?.code ?? "done")];
  };
  const append = (id, ...sizes) => ({ id, append: { topic, records: sizes.map((size) => Buffer.alloc(size)) } });
  const requests = [append(1, 512 * 1024 + 1), { id: 2, head: "../x" }, { id: 3 }, append(4, 1)];
  expect(await outcome({ version: 1, requests })).toEqual([
    0,
    "too_large",
    "invalid_argument",
    "invalid_argument",
    "done",
  ]);
  expect(await outcome({ version: 2 })).toEqual([status.FAILED_PRECONDITION]);
  expect(await outcome({ version: 1, requests: [append(1, MiB, MiB)] })).toEqual([status.RESOURCE_EXHAUSTED]);
  for (const broken of [
    [{ head: topic }],
    [1, 1].map((id) => ({ id, subscribe: { topic } })),
    [{ id: 1, subscribe: { topic, position: 1 } }],
    Array(4097).fill({ id: 1, credit: 1 }),
    [1, 2].map((id) => append(id, ...Array(2049).fill(0))),
  ]) {
    expect(await outcome({ version: 1, requests: broken })).toEqual([status.INVALID_ARGUMENT]);
  }
});

test("fuzzed frames get typed answers, disturb no other client, and leave nothing held", async () => {
  const relay = await testRelay({ metricsPort: 0 });
  const [client, bystander] = [stockClient(relay), await connected(relay.url)];
  const statuses = [];
  bystander.on("status", (each) => statuses.push(each));
  const topic = fc.oneof({ weight: 4, arbitrary: fc.constantFrom("a".repeat(32), "b".repeat(32)) }, fc.string());
  const position = fc.oneof(fc.nat(3), fc.maxSafeNat());
  const hash = fc.uint8Array({ minLength: 16, maxLength: 16 });
  const body = fc.oneof(
    ...Object.entries({
      append: fc.record({ topic, records: fc.array(fc.uint8Array()), allowReferences: fc.boolean() }),
      head: topic,
      subscribe: fc.record({ topic, position, hash, credit: fc.nat() }),
      credit: fc.nat(),
      unsubscribe: fc.boolean(),
    }).map(([$case, value]) => fc.record({ $case: fc.constant($case), value })),
  );
  const valid = fc
    .array(fc.record({ id: fc.integer({ min: 1, max: 12 }), body }))
    .map((requests) => Buffer.from(ClientFrame.encode({ version: 1, requests }).finish()));
  const mutated = fc.tuple(valid, fc.nat(), fc.nat(255), fc.boolean()).map(([bytes, at, value, truncate]) => {
    bytes[at % bytes.length] = value;
    return truncate ? bytes.subarray(0, at % bytes.length) : bytes;
  });
  const frames = fc.array(fc.oneof(valid, mutated, fc.uint8Array().map(Buffer.from)), { minLength: 1, maxLength: 3 });
  const last = ClientFrame.encode({
    version: 1,
    requests: [{ id: 2 ** 40, body: { $case: "head", value: newTopic() } }],
  });
  const lastBytes = Buffer.from(last.finish());

  const outcomes = new Set();
  for (const sample of fc.sample(frames, { seed: 5, numRuns: 400 })) {
    const link = client.makeBidiStreamRequest(LINK_PATH, (bytes) => bytes, Relay.service.Link.responseDeserialize);
    const { call, events, ended } = watched(link);
    call.on("data", () => events.some(({ id }) => id === 2 ** 40) && call.cancel());
    for (const frame of [...sample, lastBytes]) call.write(frame);
    outcomes.add(status[(await ended).code]);
    for (const { refusal } of events) if (refusal) expect(REFUSAL_CODES).toContain(refusal.code);
  }
  expect([...outcomes].sort()).toEqual(["CANCELLED", "FAILED_PRECONDITION", "INVALID_ARGUMENT"]);
  expect([await bystander.head(newTopic()), statuses]).toEqual([0, []]);
  await expect
    .poll(() => Promise.all(["connections", "subscriptions"].map((name) => metric(relay, name))))
    .toEqual([1, 0]);
});

test("100 clients that die in mid-write leave nothing behind", async () => {
  const [relay, topic] = [await testRelay({ metricsPort: 0 }), newTopic()];
  const survivor = await connected(relay.url);
  const append = { $case: "append", value: { topic, records: [Buffer.alloc(60_000)], allowReferences: true } };
  const half = encodeFrame({ version: 0, requests: [{ id: 2, body: append }] }).subarray(0, 30_000);
  const links = Array.from({ length: 100 }, () => rawLink(relay, [subscribe(1, topic, 1000)]));
  await Promise.all(links.map(({ stream }) => new Promise((resolve) => stream.write(half, resolve))));
  const held = () => Promise.all(["connections", "subscriptions"].map((name) => metric(relay, name)));
  await expect.poll(held).toEqual([101, 100]);
  for (const { session } of links) session.destroy();
  await expect.poll(held).toEqual([1, 0]);
  await survivor.append(topic, records("whole"));
  expect(await reader(survivor, topic).texts(1)).toEqual(["whole"]);
});

test("a client that gives endless credit but reads nothing gets only a bounded amount fetched", async () => {
  const [relay, topic] = [await testRelay({ metricsPort: 0 }), newTopic()];
  const client = await connected(relay.url);
  await client.append(topic, Array(32).fill(Buffer.alloc(256 * 1024)));
  rawLink(
    relay,
    Array.from({ length: 500 }, (_, index) => subscribe(index + 1, topic, 2 ** 32 - 1)),
  );
  await expect.poll(() => metric(relay, "subscriptions")).toBe(500);
  for (let turn = 0; turn < 50; turn++) await client.head(topic);
  expect(await metric(relay, "delivered_bytes_total")).toBeLessThan(16 * MiB);
});

test("subscriptions that wake together are held back too, if their client reads nothing", async () => {
  const [relay, topic] = [await testRelay({ metricsPort: 0 }), newTopic()];
  const client = await connected(relay.url);
  rawLink(
    relay,
    Array.from({ length: 500 }, (_, index) => subscribe(index + 1, topic, 2 ** 32 - 1)),
  );
  await expect.poll(() => metric(relay, "subscriptions")).toBe(500);
  for (let turn = 0; turn < 50; turn++) await client.head(topic);
  await client.append(topic, [Buffer.alloc(256 * 1024)]);
  for (let turn = 0; turn < 50; turn++) await client.head(topic);
  expect(await metric(relay, "delivered_bytes_total")).toBeLessThan(16 * MiB);
});

test("a link that has ended counts against its principal until its last frames have left", async () => {
  const [relay, topic] = [await testRelay({ metricsPort: 0, limits: { connections: 2 } }), newTopic()];
  await (await connected(relay.url)).append(topic, Array(8).fill(Buffer.alloc(256 * 1024)));
  const { session, stream } = rawLink(relay, [subscribe(1, topic, 2 ** 32 - 1)]);
  await expect.poll(() => metric(relay, "delivered_bytes_total")).toBeGreaterThan(MiB);
  stream.write(encodeFrame({ version: 0, requests: [subscribe(0, topic, 0)] }));
  await expect.poll(() => metric(relay, "subscriptions")).toBe(0);
  const outcome = () =>
    connected(relay.url).then(
      ({ status }) => status,
      ({ code }) => code,
    );
  expect(await outcome()).toBe("overloaded");
  session.destroy();
  await expect.poll(outcome).toBe("connected");
});

test("a subscription that ends while its link is clogged waits no longer", async () => {
  const outbox = new Outbox(() => {});
  const record = { position: 1, data: Buffer.alloc(2 * MiB), appendId: 0, index: 0 };
  outbox.push({ id: 1, body: { $case: "delivery", value: { records: [record] } } });
  const ending = new AbortController();
  const settled = [];
  outbox.room(new AbortController().signal).then(() => settled.push("open"));
  outbox.room(ending.signal).then(() => settled.push("ended"));
  ending.abort();
  await expect.poll(() => settled).toEqual(["ended"]);
});

describe("before any credential is checked", () => {
  const CHECK = "/grpc.health.v1.Health/Check";

  async function request(headers) {
    const session = connectHttp2((await testRelay()).url.replace("grpc:", "http:")).on("error", () => {});
    onTestFinished(() => session.destroy());
    return session.request({ ":method": "POST", "content-type": "application/grpc", ...headers }).on("error", () => {});
  }

  test("a health check with a long body is cut off", async () => {
    const stream = await request({ ":path": CHECK });
    const startOfAMegabyte = Buffer.concat([Buffer.from([0, 0, 16, 0, 0]), Buffer.alloc(4096)]);
    await new Promise((resolve) => stream.on("close", resolve).resume().write(startOfAMegabyte));
    expect(stream.rstCode).toBe(constants.NGHTTP2_ENHANCE_YOUR_CALM);
  });

  test.each([CHECK, LINK_PATH])("compression and other methods than POST are refused at %s", async (path) => {
    const answer = async (headers) => (await once(await request({ ":path": path, ...headers }), "response"))[0];
    expect(await answer({ "grpc-encoding": "gzip" })).toMatchObject({ "grpc-status": `${status.UNIMPLEMENTED}` });
    expect(await answer({ ":method": "HEAD" })).toMatchObject({ ":status": 405 });
  });

  test("a malformed header, which may be a credential, is not printed", async () => {
    const printed = vi.spyOn(console, "error").mockImplementation(() => {});
    onTestFinished(() => printed.mockRestore());
    const stream = await request({ ":path": CHECK, authorization: "Bearer s\xe9same", "odd!name": "x" });
    await once(stream.end(Buffer.alloc(5)), "data");
    expect(printed.mock.calls).toEqual([]);
  });
});

describe("what the relay needs of grpc-js beyond its documented API", () => {
  test("its HTTP/2 server can be reached, so the windows are open", async () => {
    const { session, stream } = rawLink(await testRelay(), []);
    await once(stream, "data");
    expect(session.remoteSettings.initialWindowSize).toBe(HTTP2_WINDOW_BYTES);
    await expect.poll(() => session.state.remoteWindowSize).toBeGreaterThan(HTTP2_WINDOW_BYTES - 1000);
  });

  test("where it cannot, the relay does not start", async () => {
    const hidden = vi.spyOn(Server.prototype, "createConnectionInjector").mockReturnValue({});
    onTestFinished(() => hidden.mockRestore());
    await expect(testRelay()).rejects.toMatchObject({ code: "unsupported_version" });
  });

  test("a serializer's result needs only byteLength and copy", async () => {
    const listener = new Listener(undefined);
    onTestFinished(() => listener.close(0));
    const standIn = () => ({ byteLength: 2, copy: (target, start) => target.write("ok", start) });
    listener.grpc.register("/test/Call", (_call, answer) => answer(null, {}), standIn, String, "unary");
    const client = stockClient({ url: `grpc://127.0.0.1:${await listener.listen("127.0.0.1", 0)}` });
    const answer = await new Promise((resolve) =>
      client.makeUnaryRequest("/test/Call", Buffer.from, String, "?", (error, value) => resolve(error ?? value)),
    );
    expect(answer).toBe("ok");
  });
});
