import { randomBytes } from "node:crypto";
import { rmSync } from "node:fs";
import { memoryTransport } from "agent-conclave";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { failure, take, texts } from "../support/agents.js";
import { hasNats, startNats } from "../support/nats.js";
import { tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";
import { connected, next, observed, proven, relays, retime, SERVICE, tapped } from "./support.js";

const MiB = 1024 * 1024;

async function rest(session) {
  const all = [];
  for await (const message of session.messages()) all.push(message.text());
  return all;
}

async function expectTalking(near, far) {
  await Promise.all([near.send("ping"), far.send("pong")]);
  expect([await texts(far, 1), await texts(near, 1)]).toEqual([["ping"], ["pong"]]);
  expect([near.closed, far.closed]).toEqual([[], []]);
}

/** Gives the way to make time pass for sessions' heartbeats, and for nothing else. */
function fakeBeats() {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => vi.useRealTimers());
  return async (seconds) => {
    for (let second = 0; second < seconds; second++) {
      vi.advanceTimersByTime(1000);
      for (let turn = 0; turn < 5; turn++) await new Promise(setImmediate);
    }
  };
}

/** Gives the way to make both ends of the next session beat at once, while the transports keep their own time. */
function spyOnBeats() {
  const made = vi.spyOn(globalThis, "setInterval");
  onTestFinished(() => made.mockRestore());
  return () => {
    const ticks = made.mock.calls.filter(([, ms]) => ms === 5000).slice(-2);
    expect(ticks).toHaveLength(2);
    for (const [tick] of ticks) tick();
  };
}

describe.each(relays)("a session on $name", ({ start }) => {
  test("carries envelopes unchanged, and delivers what was sent before a close", async () => {
    const { near, far } = await connected(await start());
    const envelope = { protocol: "conclave", contentType: "text/plain", headers: { end: "closed" }, payload: "" };
    await Promise.all([far.send(envelope, { id: "one" }), far.send(envelope, { id: "one" }), far.send("unread")]);
    expect((await take(near, 1))[0]).toMatchObject({ ...envelope, id: "one", from: near.peer, payload: { length: 0 } });

    const sent = Array.from({ length: 100 }, (_, index) => String(index).padEnd(50_000));
    await Promise.all([...sent.map((text) => near.send(text)), near.close(), near.close()]);
    await expect.poll(() => far.closed).toEqual(["peer_closed"]);
    expect((await rest(far)).map(Number)).toEqual(sent.map(Number));
    expect(await rest(near)).toEqual(["unread"]);
    expect([near.closed, near.gaps, far.gaps]).toEqual([["closed"], [], []]);
    for (const side of [near, far]) await expect(side.send("late")).rejects.toEqual(failure("closed"));
  });

  test("holds a sender back until its peer reads", async () => {
    const { near, far } = await connected(await start());
    let stored = 0;
    const sends = Array.from({ length: 12 }, (_, index) => near.send(Buffer.alloc(MiB, index)).then(() => stored++));
    const stop = new AbortController();
    const withdrawn = near.send("withdrawn", { signal: stop.signal });
    await expect.poll(() => stored).toBeGreaterThanOrEqual(4);
    for (let round = 0; round < 10; round++) await far.send("the other way is free").then(() => take(near, 1));
    expect(stored).toBeLessThanOrEqual(7);
    stop.abort();
    await expect(withdrawn).rejects.toEqual(failure("aborted"));
    expect((await take(far, 12)).map(({ payload }) => payload[0])).toEqual(sends.map((_, index) => index));
    await Promise.all(sends);
    await expectTalking(near, far);
  });
});

describe("a session", () => {
  test("passes a message of 64 MiB, and refuses a larger one", async () => {
    const { near, far } = await connected(memoryTransport());
    const payload = Buffer.alloc(64 * MiB, randomBytes(1021));
    await near.send(payload);
    expect(payload.equals((await take(far, 1))[0].payload)).toBe(true);
    await expect(near.send(new Uint8Array(64 * MiB + 1))).rejects.toEqual(failure("too_large"));
    await expectTalking(near, far);
  });

  test("loses no room to repeated ids", async () => {
    const { near, far } = await connected(memoryTransport());
    for (let repeat = 0; repeat < 20; repeat++) await near.send(new Uint8Array(MiB), { id: "same" });
    await take(far, 1);
    await expectTalking(near, far);
  });

  test("costs one record for each message, and shows the relay no name", async () => {
    fakeBeats();
    const tap = await tapped(memoryTransport());
    const { near, far } = await connected(tap.relay);
    await expectTalking(near, far);
    const before = tap.written.length;
    for (let round = 0; round < 10; round++) await expectTalking(near, far);
    expect(tap.written.length - before).toBe(20);
    expect(tap.written.filter(({ data }) => /acme|default/.test(Buffer.from(data).toString("latin1")))).toEqual([]);
  });

  test("stays open while idle, and loses a silent peer within 30 seconds", async () => {
    const pass = fakeBeats();
    const relay = memoryTransport();
    const tap = await tapped(relay);
    const { near, far } = await connected(relay, { clientRelay: tap.relay });
    await pass(122);
    await expectTalking(near, far);
    await near.send("last words");
    tap.drop = () => true;
    await pass(15);
    expect(far.closed).toEqual([]);
    await pass(15);
    expect(far.closed).toEqual(["peer_lost"]);
    expect(await rest(far)).toEqual(["last words"]);
    await expect.poll(() => near.closed).toEqual(["peer_lost"]);
  });

  test("reports a gap if the relay withholds the last messages before a close", async () => {
    const relay = memoryTransport();
    const [tap, hiding] = [await tapped(relay), await tapped(relay)];
    const { near, far } = await connected(hiding.relay, { clientRelay: tap.relay });
    await expectTalking(near, far);
    await near.send("shown");
    const { topic } = tap.written.findLast(({ data }) => data.length > 150);
    await texts(far, 1);
    hiding.hidden = topic;
    await near.send("withheld");
    await near.close();
    expect(await rest(far)).toEqual([]);
    expect([far.gaps, far.closed]).toEqual([["diverged"], ["peer_closed"]]);
  });

  test("is closed with its agent, which ends waiting reads on both sides", async () => {
    const { server, client, near, far } = await connected(memoryTransport());
    const waiting = expect(near.receive({ timeoutMs: 600_000 })).rejects.toEqual(failure("closed"));
    await Promise.all([near.send("bye"), client.close(), waiting]);
    expect(await rest(far)).toEqual(["bye"]);
    expect([near.closed, far.closed]).toEqual([["closed"], ["peer_closed"]]);
    await Promise.all([expect(far.receive({ timeoutMs: 600_000 })).rejects.toEqual(failure("closed")), server.close()]);
  });

  test("closes although the relay is out of reach", async () => {
    const { url } = await testRelay();
    const proxy = await startProxy(url);
    const { near } = await connected(url, { clientRelay: proxy.url });
    retime((ms) => (ms === 3000 || ms === 1500 ? 50 : ms));
    proxy.down();
    await Promise.all([expect(near.send("stuck")).rejects.toEqual(failure("closed")), near.close()]);
    expect(near.closed).toEqual(["closed"]);
  });

  test("leaves no topic followed and no timer", async () => {
    const tap = await tapped(memoryTransport());
    const [server, client] = await Promise.all([proven("service", tap.relay), proven("client", tap.relay)]);
    const listener = await server.listen();
    const [made, cleared] = [vi.spyOn(globalThis, "setInterval"), vi.spyOn(globalThis, "clearInterval")];
    onTestFinished(() => vi.restoreAllMocks());
    for (let round = 0; round < 20; round++) {
      const ends = [await client.dial(SERVICE), await next(listener)];
      await ends[round % 2].close();
      await rest(ends[1 - (round % 2)]);
    }
    const live = made.mock.results.filter(({ value }) => !cleared.mock.calls.some(([timer]) => timer === value));
    expect([made.mock.calls.length, live]).toEqual([40, []]);
    // The listener's two doors.
    await expect.poll(() => tap.followed).toBe(2);
    await listener.close();
    await expect.poll(() => tap.followed).toBe(0);
  });
});

test.each(relays)(
  "a peer whose link to $name is gone is lost, and learns of that when it is back",
  async ({ start }) => {
    const url = await start();
    const proxy = await startProxy(url);
    const beats = spyOnBeats();
    const { near, far } = await connected(url, { clientRelay: proxy.url });
    proxy.down();
    await expect.poll(() => beats() ?? far.closed).toEqual(["peer_lost"]);
    expect([await rest(far), near.closed]).toEqual([[], []]);
    proxy.restore();
    await expect.poll(() => near.closed).toEqual(["peer_lost"]);
  },
);

const restartable = [
  {
    name: "gRPC",
    async start({ wipe }) {
      const dataDir = wipe ? undefined : tempDir();
      const relay = await testRelay({ dataDir });
      const port = Number(new URL(relay.url).port);
      return { url: relay.url, stop: () => relay.close(), start: () => testRelay({ dataDir, port }) };
    },
  },
];
if (hasNats) {
  restartable.push({
    name: "NATS",
    async start({ wipe }) {
      const server = await startNats();
      const stop = () => server.stop("SIGTERM").then(() => wipe && rmSync(server.storeDir, { recursive: true }));
      return { url: server.url, stop, start: () => server.start() };
    },
  });
}

describe.each(restartable)("a session over $name", ({ start }) => {
  test("carries on across a cut link and a restarted relay, however long that is away", async () => {
    const relay = await start({ wipe: false });
    const proxy = await startProxy(relay.url);
    const beats = spyOnBeats();
    const { server, client, near, far } = await connected(relay.url, { clientRelay: proxy.url });
    proxy.cut();
    await expectTalking(near, far);

    const away = [server, client].map((each) => new Promise((resolve) => each.on("status", resolve)));
    await Promise.all([relay.stop(), ...away]);
    const sending = near.send("meanwhile");
    for (let beat = 0; beat < 20; beat++) await new Promise(setImmediate).then(beats);
    await relay.start();
    await sending;
    expect(await texts(far, 1)).toEqual(["meanwhile"]);
    await expectTalking(near, far);
    expect([near.gaps, far.gaps]).toEqual([[], []]);
  });

  test("reports a gap and carries on when the relay was wiped, and the service can be reached again", async () => {
    const relay = await start({ wipe: true });
    const [server, client] = await Promise.all([proven("service", relay.url), proven("client", relay.url)]);
    const listener = await server.listen();
    const [near, far] = [observed(await client.dial(SERVICE)), observed(await next(listener))];
    await expectTalking(near, far);
    await relay.stop();
    await relay.start();
    await expect.poll(() => [near.gaps[0], far.gaps[0]]).toEqual(["rewound", "rewound"]);
    await expectTalking(near, far);
    expect((await client.dial(SERVICE)).peer.id).toBe(server.id);
    const [channel, invited] = [await client.create("acme/team/general"), next(server.invitations())];
    await Promise.all([channel.add(SERVICE), invited.then((invitation) => invitation.accept())]);
  });
});
