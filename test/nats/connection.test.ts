import { cpSync, rmSync } from "node:fs";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { connect } from "../../src/transport/connect.js";
import { connected, newTopic } from "../support/logs.js";
import { hasNats, startNats } from "../support/nats.js";
import { built, start, tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { follow, numbered, padded } from "./support.js";

test.each([
  ["nats://127.0.0.1?steam=X", "its query takes stream, prefix"],
  ["nats://127.0.0.1?prefix=a.>", "prefix must be"],
  ["nats://127.0.0.1?stream=a%20b", "stream must be"],
  ["nats://127.0.0.1?replicas=0", "replicas must be"],
  ["nats://127.0.0.1?stream=A,nats://127.0.0.2?stream=B", "two values for stream"],
  ["nats://127.0.0.1/hunter2", "no path"],
  ["nats://user:hunter2%@127.0.0.1", "%25"],
])("the address %s is refused without being quoted", async (address, reason) => {
  const error = await connected(address).catch((caught) => caught);
  expect(error).toMatchObject({ code: "invalid_argument", message: expect.stringContaining(reason) });
  expect(error.message).not.toContain("hunter2");
});

describe.runIf(hasNats)("a connection to NATS", () => {
  test("that cannot be made names the address, and one of several is enough", async () => {
    const [dead, alive] = [await startNats(), await startNats()];
    await dead.stop();
    await expect(connect(dead.url, { timeoutMs: 200 })).rejects.toMatchObject({
      code: "unavailable",
      message: expect.stringContaining(dead.url),
    });
    await expect(connect(dead.url, { timeoutMs: 60_000, signal: AbortSignal.timeout(20) })).rejects.toMatchObject({
      code: "aborted",
    });
    expect((await connected(`${dead.url},${alive.url}`)).status).toBe("connected");
  });

  test.each(["SIGKILL", "SIGTERM"])("waits out a restart after %s, and the same read carries on", async (signal) => {
    const server = await startNats();
    const [log, topic, statuses] = [await connected(server.url), newTopic(), []];
    log.on("status", (status) => statuses.push(status));
    const reading = follow(log, topic);
    await log.append(topic, padded(["a"]));
    await reading.until("a");
    const following = reading.until("c");
    await server.stop(signal);
    await expect.poll(() => log.status).toBe("reconnecting");
    const abandoned = log.append(topic, padded(["x"]), AbortSignal.timeout(1));
    const waiting = Promise.all([log.append(topic, padded(["b"])), log.append(topic, padded(["c"])), log.head(topic)]);
    await expect(abandoned).rejects.toMatchObject({ code: "aborted" });
    await server.start();
    await waiting;
    expect(await following).toEqual(["a", "b", "c"]);
    expect(statuses).toEqual(["reconnecting", "connected"]);
  });

  test("notices that an older copy of the server's data was put back", async () => {
    const [server, backup] = [await startNats(), tempDir()];
    const [log, topic] = [await connected(server.url), newTopic()];
    await log.append(topic, padded(["a"]));
    await server.stop("SIGTERM");
    cpSync(server.storeDir, backup, { recursive: true });
    await server.start();
    const reading = follow(log, topic);
    await log.append(topic, padded(["lost"]));
    await reading.until("lost");
    await server.stop();
    rmSync(server.storeDir, { recursive: true });
    cpSync(backup, server.storeDir, { recursive: true });
    await server.start();
    await expect.poll(() => log.head(topic)).toBe(1);
    await log.append(topic, padded(["b"]));
    expect(await reading.until("b")).toEqual(["a", "lost", "rewound", "a", "b"]);
  });

  test("completes a catch-up that is cut again and again", async () => {
    const { url } = await startNats();
    const [proxy, topic] = [await startProxy(url), newTopic()];
    await (await connected(url)).append(topic, padded(numbered(2000), 1000));
    proxy.cutAfter(300_000);
    expect(await follow(await connected(proxy.url), topic).until("1999")).toEqual(numbered(2000));
    expect(proxy.counts.connections).toBeGreaterThan(5);
  });

  test("sends again what was stored but not acknowledged, in order", async () => {
    const { url } = await startNats();
    const [proxy, topic] = [await startProxy(url), newTopic()];
    const [log, witness] = [await connected(proxy.url), follow(await connected(url), topic)];
    proxy.dropAnswers();
    const appended = log.append(topic, padded(["a", "b"]));
    await witness.until("b");
    proxy.cut();
    await Promise.all([appended, log.append(topic, padded(["c"]))]);
    expect((await witness.until("c")).slice(0, 4)).toEqual(["a", "b", "a", "b"]);
  });

  test("gives up a link that stalls without closing, and resumes", async () => {
    const proxy = await startProxy((await startNats()).url);
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"], shouldAdvanceTime: true });
    onTestFinished(() => void vi.useRealTimers());
    const [log, topic] = [await connected(proxy.url), newTopic()];
    const following = follow(log, topic).until("a");
    proxy.stall();
    const appended = log.append(topic, padded(["a"]));
    vi.advanceTimersByTime(21_000);
    await appended;
    expect(await following).toEqual(["a"]);
  });

  test("bounds the records that wait for the server, those of aborted calls included", async () => {
    const proxy = await startProxy((await startNats()).url);
    const [log, topic, controller] = [await connected(proxy.url), newTopic(), new AbortController()];
    proxy.down();
    await expect.poll(() => log.status).toBe("reconnecting");
    const batch = Array(600).fill(Buffer.alloc(512 * 1024));
    const aborted = log.append(topic, batch, controller.signal);
    controller.abort();
    await expect(aborted).rejects.toMatchObject({ code: "aborted" });
    await expect(log.append(topic, batch, AbortSignal.timeout(1))).rejects.toMatchObject({ code: "overloaded" });
    proxy.restore();
    await log.append(topic, padded(["a"]));
    expect(await follow(log, topic).until("a")).toEqual(["a"]);
  });

  test("closes with a stalled server and calls in flight, and leaves nothing running", async () => {
    const proxy = await startProxy((await startNats()).url);
    const program = start(built("test/programs/nats-close.mjs"), [proxy.url]);
    await program.line(/connected/);
    proxy.stall({ all: true });
    program.child.stdin.write("\n");
    expect(await program.exited).toMatchObject({ code: 0, stdout: "connected\nclosed unavailable\n", stderr: "" });
  });
});
