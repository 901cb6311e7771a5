import { connect } from "node:net";
import { describe, expect, onTestFinished, test } from "vitest";
import { provision } from "../../src/transport/nats/provision.js";
import { connected, newTopic } from "../support/logs.js";
import { hasNats, natsAdmin, startNats } from "../support/nats.js";
import { follow, numbered, padded } from "./support.js";

const consumerCount = async (admin) => (await admin.streams.info("CONCLAVE")).state.consumer_count;

// These settings came after server 2.9, so the server's answer is made up.
test.each([
  { subject_transform: { src: "conclave.>", dest: "other.>" } },
  { subject_delete_marker_ttl: 1e9 },
  { allow_msg_counter: true },
])("a stream with %j is refused", async (setting) => {
  const open = (extra) => {
    const config = { subjects: ["conclave.>"], retention: "limits", ...extra };
    return provision({ request: async () => ({ json: () => ({ config }) }) }, { name: "CONCLAVE", prefix: "conclave" });
  };
  await open({});
  await expect(open(setting)).rejects.toThrow("cannot hold the log");
});

// A real server gives these only within a window of microseconds, so its answers are played back.
test.each([
  [10065, "subjects overlap with an existing stream"],
  [10058, "stream name already in use with a different configuration"],
  [10047, "insufficient storage resources available"],
])("whoever loses the race to create the stream, with error %i, uses the winner's", async (code, description) => {
  const winner = { config: { subjects: ["conclave.>"], retention: "limits" } };
  const answers = [{ error: { err_code: 10059 } }, { error: { err_code: code, description } }, winner];
  const link = { server: {}, request: async () => ({ json: () => answers.shift() }) };
  expect(await provision(link, { name: "CONCLAVE", prefix: "conclave", retentionSeconds: 60 })).toBe(winner);
});

describe.runIf(hasNats)("the stream", () => {
  test("is created once, however many connect at the same moment", async () => {
    const { url } = await startNats();
    await Promise.all([1, 2, 3, 4].map(() => connected(url)));
    const { config } = await (await natsAdmin(url)).streams.info("CONCLAVE");
    expect(config).toMatchObject({ subjects: ["conclave.>"], num_replicas: 1, discard: "new", deny_delete: true });
    expect(config.max_age).toBe(7 * 24 * 3600 * 1e9);
  });

  test("is asked for no record until it has held one, for that can crash a server that is creating it", async () => {
    const { url } = await startNats();
    const { nats } = await natsAdmin(url);
    const questions = nats.subscribe("$JS.API.STREAM.MSG.GET.>");
    await nats.flush();
    const [writer, reader, topic] = [await connected(url), await connected(url), newTopic()];
    const asked = () => nats.flush().then(() => questions.getReceived());
    expect([await reader.head(topic), await asked()]).toEqual([0, 0]);
    await writer.append(topic, padded(["a"]));
    expect([await reader.head(topic), await asked()]).toEqual([1, 1]);
  });

  test("takes its name, prefix and limits from the address", async () => {
    const { url } = await startNats();
    const log = await connected(
      `${url}?stream=OURS&prefix=acme.agents&replicas=1&retentionSeconds=60&maxBytes=1000000`,
    );
    const topic = newTopic();
    await log.append(topic, padded(["a"]));
    const { config } = await (await natsAdmin(url)).streams.info("OURS");
    expect(config).toMatchObject({ subjects: ["acme.agents.>"], max_age: 60e9, max_bytes: 1e6 });
    expect(log.address).toBe(`${url}?stream=OURS&prefix=acme.agents`);
    expect(await (await connected(log.address)).head(topic)).toBe(1);
    expect(await (await connected(url)).head(topic)).toBe(0);
  });

  test.each([
    ["?replicas=3", "replicas"],
    ["?stream=SECOND", "overlap"],
    ["?prefix=other", "does not take the subjects other.*"],
    ["?stream=BIG&prefix=big&maxBytes=999999999999999", "insufficient storage"],
  ])("that cannot be made from %s says why", async (query, reason) => {
    const { url } = await startNats();
    if (query !== "?replicas=3") await connected(url);
    await expect(connected(url + query)).rejects.toMatchObject({
      code: "invalid_argument",
      message: expect.stringContaining(reason),
    });
  });

  test("of an operator is used as it is, even without republishing", async () => {
    const { url } = await startNats();
    const admin = await natsAdmin(url);
    const { config } = await admin.streams.add({ name: "CONCLAVE", subjects: ["conclave.*"], max_msg_size: 9000 });
    const [writer, reader] = [await connected(url), await connected(url)];
    const topic = newTopic();
    const reading = follow(reader, topic);
    for (const text of numbered(20)) await Promise.all([reading.until(text), writer.append(topic, padded([text]))]);
    expect(await reading.until("19")).toEqual(numbered(20));
    expect(writer.maxRecordBytes).toBe(9000);
    expect((await admin.streams.info("CONCLAVE")).config).toEqual(config);
  });

  test.each([{ retention: "workqueue" }, { max_bytes: 1e6, discard: "old" }, { max_msgs_per_subject: 5 }])(
    "of an operator that would drop records early is refused: %j",
    async (settings) => {
      const { url } = await startNats();
      await (await natsAdmin(url)).streams.add({ name: "CONCLAVE", subjects: ["conclave.>"], ...settings });
      await expect(connected(url)).rejects.toThrow("cannot hold the log");
    },
  );

  test("refuses appends when full, and evicts nothing", async () => {
    const log = await connected(`${(await startNats()).url}?maxBytes=100000`);
    const topic = newTopic();
    await log.append(topic, padded(["a", "b"], 40_000));
    await expect(log.append(topic, padded(["c"], 40_000))).rejects.toMatchObject({ code: "overloaded" });
    await log.append(topic, padded(["d"]));
    expect(await follow(log, topic).until("d")).toEqual(["a", "b", "d"]);
  });

  test("respects max_payload", async () => {
    const log = await connected((await startNats({ config: "max_payload: 65536" })).url);
    const topic = newTopic();
    const limit = log.maxRecordBytes;
    expect(limit).toBeGreaterThan(60_000);
    await expect(log.append(topic, padded(["a"], limit + 1))).rejects.toMatchObject({ code: "too_large" });
    const [seen] = await Promise.all([follow(log, topic).until("b"), log.append(topic, padded(["b"], limit))]);
    expect(seen).toEqual(["b"]);
  });

  test("whose limit on a record is lowered refuses once, and then tells the new limit", async () => {
    const { url } = await startNats();
    const [log, topic] = [await connected(url), newTopic()];
    await (await natsAdmin(url)).streams.update("CONCLAVE", { max_msg_size: 9000 });
    await expect(log.append(topic, padded(["a"], 9001))).rejects.toMatchObject({ code: "too_large" });
    expect(log.maxRecordBytes).toBe(9000);
  });

  test("is made again if deleted, and a reader is told", async () => {
    const { url } = await startNats();
    const log = await connected(url);
    const topic = newTopic();
    const reading = follow(log, topic);
    await log.append(topic, padded(["a", "b"]));
    await reading.until("b");
    await (await natsAdmin(url)).streams.delete("CONCLAVE");
    await log.append(topic, padded(["c"]));
    expect(await reading.until("c")).toEqual(["a", "b", "rewound", "c"]);
  });

  test("needs JetStream, and says so at once", async () => {
    const { url } = await startNats({ jetstream: false });
    await expect(connected(url)).rejects.toThrow("JetStream is off");
  });
});

describe.runIf(hasNats)("a reader", () => {
  async function withBacklog(count, size = 0) {
    const { url } = await startNats();
    const [log, admin, topic] = [await connected(url), await natsAdmin(url), newTopic()];
    await log.append(topic, padded(numbered(count), size));
    return { log, admin, topic };
  }

  test("holds a consumer only while it catches up", async () => {
    const { log, admin, topic } = await withBacklog(3000);
    const [finishing, leaving] = [follow(log, topic), follow(log, topic)];
    await Promise.all([finishing.until("100"), leaving.until("100")]);
    expect(await consumerCount(admin)).toBe(2);
    leaving.stop();
    const following = finishing.until("end");
    await expect.poll(() => consumerCount(admin)).toBe(0);
    await log.append(topic, padded(["end"]));
    expect(await following).toEqual([...numbered(3000), "end"]);
  });

  test("carries on when its consumer is deleted", async () => {
    const { log, admin, topic } = await withBacklog(3000);
    const reading = follow(log, topic);
    await reading.until("100");
    const [{ name }] = await admin.consumers.list("CONCLAVE").next();
    await admin.consumers.delete("CONCLAVE", name);
    expect(await reading.until("2999")).toEqual(numbered(3000));
  });

  test("skips none of a backlog of large records, nor of what comes while it pauses", async () => {
    const { log, topic } = await withBacklog(30, 500_000);
    const reading = follow(log, topic);
    await reading.until("20");
    await log.append(topic, padded(numbered(30, 30), 500_000));
    expect(await reading.until("59")).toEqual(numbered(60));
  });

  test("finds a record that nobody announced", async () => {
    const { url } = await startNats();
    const admin = await natsAdmin(url);
    await admin.streams.add({ name: "CONCLAVE", subjects: ["conclave.*"] });
    const [log, topic] = [await connected(url), newTopic()];
    await log.append(topic, padded(["a"]));
    const reading = follow(log, topic);
    await reading.until("a");
    await admin.nats.request(`conclave.${topic}`, "b", { timeout: 60_000 });
    expect(await reading.until("b")).toEqual(["a", "b"]);
  });

  test("is not stopped by a header that the NATS client cannot parse", async () => {
    const server = await startNats();
    const [log, topic, statuses] = [await connected(server.url), newTopic(), []];
    log.on("status", (status) => statuses.push(status));
    const reading = follow(log, topic);
    await log.append(topic, padded(["a"]));
    await reading.until("a");
    const headers = "NATS/1.0\r\nodd name: x\r\n\r\n";
    const socket = connect(server.port, "127.0.0.1").resume();
    onTestFinished(() => void socket.destroy());
    socket.write('CONNECT {"headers":true}\r\n');
    socket.write(`HPUB conclave.${topic} ${headers.length} ${headers.length + 1}\r\n${headers}b\r\n`);
    await expect.poll(() => log.head(topic)).toBe(2);
    await log.append(topic, padded(["c"]));
    expect([await reading.until("c"), statuses]).toEqual([["a", "b", "c"], []]);
  });
});
