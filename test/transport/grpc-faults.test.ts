import { afterEach, expect, test, vi } from "vitest";
import { connect } from "../../src/transport/connect.js";
import { connected, metric, newTopic, reader, records } from "../support/logs.js";
import { built, start, tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";

const KiB = 1024;
const MiB = 1024 * KiB;
const range = (count) => Array.from({ length: count }, (_, index) => index);
const realTurn = () => new Promise((resolve) => setImmediate(resolve));

afterEach(() => vi.useRealTimers());

/** A client behind a proxy, and one that reaches the relay directly. */
async function setUp(options = {}) {
  const relay = await testRelay({ metricsPort: 0, ...options });
  const proxy = await startProxy(relay.url);
  const [client, direct] = await Promise.all([connected(proxy.url), connected(relay.url)]);
  const statuses = [];
  client.on("status", (status) => statuses.push(status));
  return { relay, proxy, client, direct, statuses, topic: newTopic() };
}

test("calls made while the relay is out of reach stay pending, and land in order", async () => {
  const { proxy, client, direct, statuses, topic } = await setUp();
  const following = reader(client, topic).texts(101);
  proxy.down();
  await expect.poll(() => client.status).toBe("reconnecting");
  const withdrawn = new AbortController();
  const aborted = client.append(topic, records("withdrawn"), withdrawn.signal);
  const pending = Promise.all([client.head(topic), ...range(100).map((n) => client.append(topic, records(n)))]);
  withdrawn.abort();
  await expect(aborted).rejects.toMatchObject({ code: "aborted" });
  await direct.append(topic, records("meanwhile"));
  expect(await Promise.race([pending, "pending"])).toBe("pending");
  proxy.restore();
  await pending;
  expect(await following).toEqual(["meanwhile", ...range(100).map(String)]);
  await client.close();
  expect(statuses).toEqual(["reconnecting", "connected", "closed"]);
});

test("an append whose answer is lost is sent again, ahead of later ones", async () => {
  const { proxy, client, direct, topic } = await setUp();
  const read = reader(direct, topic);
  proxy.dropAnswers();
  const first = client.append(topic, records("a"));
  expect(await read.texts(1)).toEqual(["a"]);
  proxy.down();
  await expect.poll(() => client.status).toBe("reconnecting");
  const second = client.append(topic, records("b"));
  proxy.restore();
  await Promise.all([first, second]);
  expect(await read.texts(2)).toEqual(["a", "b"]);
});

test("an append that is aborted on its way still comes back whole to its sender's reader", async () => {
  const { client, statuses, topic } = await setUp();
  const following = reader(client, topic).texts(1);
  await client.head(topic);
  const controller = new AbortController();
  const outcome = client.append(topic, records("late"), controller.signal).catch(({ code }) => code);
  await new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)));
  controller.abort();
  expect([await outcome, await following, statuses]).toEqual(["aborted", ["late"], []]);
});

test("a stalled link is given up within 30 s, and a quiet one is kept", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  const { proxy, client, direct, statuses, topic } = await setUp();
  const following = reader(client, topic).texts(2);
  for (const _ of range(12)) {
    await client.head(topic);
    const before = proxy.counts.bytesDown;
    vi.advanceTimersByTime(10_000);
    while (proxy.counts.bytesDown === before) await new Promise((resolve) => setTimeout(resolve, 1));
  }
  await client.head(topic);
  expect(statuses).toEqual([]);

  proxy.stall();
  await direct.append(topic, records("missed"));
  const pending = client.append(topic, records("stuck"));
  vi.advanceTimersByTime(25_000);
  await pending;
  expect([await following, statuses]).toEqual([
    ["missed", "stuck"],
    ["reconnecting", "connected"],
  ]);
});

test("after ten minutes without a relay, the same iterator carries on", async () => {
  const { proxy, client, direct, topic } = await setUp();
  const following = reader(client, topic).texts(1);
  await client.head(topic);
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  proxy.down();
  for (let seconds = 0; seconds < 600; seconds++) {
    vi.advanceTimersByTime(1000);
    await realTurn();
  }
  expect(client.status).toBe("reconnecting");
  await direct.append(topic, records("still here"));
  proxy.restore();
  while (client.status !== "connected") {
    vi.advanceTimersByTime(100);
    await realTurn();
  }
  expect(await following).toEqual(["still here"]);
});

test("a catch-up completes, without gap or repeat, though the link is cut again and again", async () => {
  const { proxy, client, direct, topic } = await setUp({ dataDir: tempDir() });
  const backlog = range(1500).map((n) => String(n).padEnd(2000));
  await direct.append(topic, records(...backlog));
  proxy.cutAfter(900 * KiB);
  const read = reader(client, topic);
  expect([await read.texts(1500), read.notices]).toEqual([backlog, []]);
  expect(proxy.counts.connections).toBeGreaterThan(3);
});

test("a relay that comes back empty is noticed by a connected reader", async () => {
  const { proxy, client, topic } = await setUp();
  await client.append(topic, records("before"));
  const read = reader(client, topic);
  await read.take(1);
  const wiped = await testRelay();
  await (await connected(wiped.url)).append(topic, records("other", "history"));
  proxy.retarget(wiped.url);
  proxy.cut();
  expect([await read.texts(2), read.notices]).toEqual([["other", "history"], ["rewound"]]);
});

test("a client fails over along its list, past addresses that refuse or swallow", async () => {
  const { url } = await testRelay();
  const [dead, first, second] = await Promise.all(range(3).map(() => startProxy(url)));
  dead.down();
  const client = await connected([dead, first, second].map((proxy) => proxy.url).join(", "));
  const topic = newTopic();
  const following = reader(client, topic).texts(2);
  await client.append(topic, records("a"));
  expect(second.counts.connections).toBe(0);
  first.down();
  await client.append(topic, records("b"));
  expect([await following, second.counts.connections]).toEqual([["a", "b"], 1]);

  first.restore();
  first.stall({ all: true });
  const impatient = () => connect(`${first.url},${second.url}`, { timeoutMs: 600 }).then((each) => each.close());
  await expect.poll(() => impatient().then(() => "connected", String)).toBe("connected");
});

test("a reader that stops leaves its backlog in the log, and slows nobody", async () => {
  const { proxy, client, direct, topic } = await setUp();
  const stopped = reader(client, topic);
  await Promise.all([stopped.take(1), direct.append(topic, records("first"))]);
  const keepingUp = reader(direct, topic).take(161);
  await Promise.all(range(160).map(() => direct.append(topic, [Buffer.alloc(256 * KiB)])));
  await keepingUp;
  await client.head(topic);
  expect(proxy.counts.bytesDown).toBeLessThan(MiB);
  expect(await stopped.take(160)).toHaveLength(160);
});

test("a record does not travel back to the connection that appended it", async () => {
  for (const options of [{}, { dataDir: tempDir() }]) {
    const { proxy, client, topic } = await setUp(options);
    const read = reader(client, topic);
    for (const n of range(20)) {
      const record = Buffer.alloc(100 * KiB, n);
      const [[echo]] = await Promise.all([read.take(1), client.append(topic, [record])]);
      expect(record.equals(echo.data)).toBe(true);
    }
    expect(proxy.counts.bytesDown).toBeLessThan(10 * KiB);
  }
});

test("one connection carries 256 MiB in large records without being reset", async () => {
  const { relay, direct, topic } = await setUp();
  const sender = await connected(relay.url);
  const statuses = [];
  for (const each of [sender, direct]) each.on("status", (status) => statuses.push(status));
  const read = reader(direct, topic);
  const batch = Array(32).fill(Buffer.alloc(512 * KiB));
  for (const _ of range(16)) await Promise.all([sender.append(topic, batch), read.take(32)]);
  expect([await metric(relay, "delivered_bytes_total"), statuses]).toEqual([256 * MiB, []]);
});

test("the calls that wait for a relay are bounded", async () => {
  const { proxy, client, topic } = await setUp();
  proxy.down();
  await expect.poll(() => client.status).toBe("reconnecting");
  const batch = Array(600).fill(Buffer.alloc(512 * KiB));
  const first = client.append(topic, batch).catch(({ code }) => code);
  await expect(client.append(topic, batch)).rejects.toMatchObject({ code: "overloaded" });
  await client.close();
  expect(await first).toBe("closed");
});

test("close on a dead link rejects 100 calls in flight, and the process exits by itself", async () => {
  const proxy = await startProxy((await testRelay()).url);
  const program = start(built("test/programs/relay-close.mjs"), [proxy.url]);
  await program.line(/connected/);
  proxy.stall({ all: true });
  program.child.stdin.write("go\n");
  expect(await program.exited).toMatchObject({ code: 0, stdout: "connected\nclosed\n", stderr: "" });
});
