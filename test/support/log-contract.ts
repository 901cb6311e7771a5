import { randomBytes } from "node:crypto";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { type Log, recordHash } from "../../src/transport/log.js";
import { cursorAt, newTopic, reader, records, texts } from "./logs.js";

/**
 * Starts an empty store until the test ends. `open` gives a client of it. `age` has all that is stored expire, and
 * returns once `gone` has seen that; by default it moves this process's clock past the retention time.
 */
type StartLog = (settings: { retentionSeconds?: number; maxBytes?: number }) => Promise<{
  open(): Promise<Log>;
  age?(gone: () => Promise<void>): Promise<void>;
}>;

const KiB = 1024;
const range = (count) => Array.from({ length: count }, (_, index) => index);
const same = (a, b) => Buffer.compare(a, b) === 0;

const emptied = (log, topic) => expect.poll(() => log.head(topic)).toBe(0);

function moveClock(gone) {
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 8 * 86_400_000 });
  onTestFinished(() => void vi.useRealTimers());
  return gone();
}

/** What every `Log` promises. */
export function logContract(name: string, start: StartLog) {
  async function setUp(settings = {}) {
    const { open, age = moveClock } = await start(settings);
    const [log, topic] = [await open(), newTopic()];
    return { log, open, topic, expireAll: () => age(() => emptied(log, topic)) };
  }

  describe(`the log contract on ${name}`, () => {
    test("replays stored records and then follows, for the writer and for others", async () => {
      const { log, open, topic } = await setUp();
      await log.append(topic, records("a", "b"));
      const readers = [reader(log, topic), reader(await open(), topic)];
      for (const each of readers) expect(await each.texts(2)).toEqual(["a", "b"]);
      const following = readers.map((each) => each.texts(3));
      await log.append(topic, records("c", "", "c"));
      for (const each of following) expect(await each).toEqual(["c", "", "c"]);
    });

    test("keeps topics apart, and head gives the last position of each", async () => {
      const { log, topic } = await setUp();
      const other = newTopic();
      expect(await log.head(topic)).toBe(0);
      await log.append(topic, records("a"));
      await log.append(other, records("x"));
      await log.append(topic, records("b"));
      await log.append(topic, []);
      const [a, b] = await reader(log, topic).take(2);
      const [x] = await reader(log, other).take(1);
      expect(texts([a, x, b])).toEqual(["a", "x", "b"]);
      expect(0 < a.position && a.position < x.position && x.position < b.position).toBe(true);
      expect([await log.head(topic), await log.head(other)]).toEqual([b.position, x.position]);
    });

    test("five writers that do not wait give one order, which keeps each one's own", async () => {
      const { open, topic } = await setUp();
      const logs = await Promise.all(range(5).map(() => open()));
      const seen = Promise.all(logs.map((log) => reader(log, topic).texts(1000)));
      await Promise.all(range(200).flatMap((n) => logs.map((log, who) => log.append(topic, records(`${who} ${n}`)))));
      const [first, ...others] = await seen;
      for (const other of others) expect(other).toEqual(first);
      for (const who of range(5)) {
        expect(first.filter((text) => text.startsWith(`${who} `))).toEqual(range(200).map((n) => `${who} ${n}`));
      }
    });

    test("resumes after a cursor, also one at the head", async () => {
      const { log, topic } = await setUp();
      await log.append(topic, records("a", "b", "c"));
      const [a, , c] = await reader(log, topic).take(3);
      const [middle, end] = [reader(log, topic, cursorAt(a)), reader(log, topic, cursorAt(c))];
      await log.append(topic, records("d"));
      expect([await middle.texts(3), await end.texts(1)]).toEqual([["b", "c", "d"], ["d"]]);
      expect([...middle.notices, ...end.notices]).toEqual([]);
    });

    test("a cursor from another log gives rewound, and then the topic from its start", async () => {
      const { log, topic } = await setUp();
      const other = newTopic();
      await log.append(topic, records("a"));
      await log.append(other, records("x"));
      await log.append(topic, records("b"));
      const [a, b] = await reader(log, topic).take(2);
      const [x] = await reader(log, other).take(1);
      const wrongHash = { position: a.position, hash: recordHash(b.data) };
      for (const cursor of [wrongHash, cursorAt(x), { ...cursorAt(b), position: b.position + 1000 }]) {
        const read = reader(log, topic, cursor);
        expect([await read.texts(2), read.notices]).toEqual([["a", "b"], ["rewound"]]);
      }
    });

    test("a cursor into an empty log gives rewound at once", async () => {
      const { log, topic } = await setUp();
      const { events } = reader(log, topic, cursorAt({ position: 7, data: Buffer.from("gone") }));
      expect((await events.next()).value).toEqual({ kind: "rewound" });
    });

    test("takes records up to the limit, refuses one byte more, and goes on", async () => {
      const { log, open, topic } = await setUp();
      const large = [-1, 0, 0, 0].map((offset) => randomBytes(log.maxRecordBytes + offset));
      await log.append(topic, large);
      await expect(
        log.append(topic, [Buffer.from("not stored"), randomBytes(log.maxRecordBytes + 1)]),
      ).rejects.toMatchObject({
        code: "too_large",
      });
      await log.append(topic, records("small"));
      const read = reader(await open(), topic);
      expect((await read.take(4)).map(({ data }, index) => same(data, large[index]))).toEqual([true, true, true, true]);
      expect(await read.texts(1)).toEqual(["small"]);
    });

    test("a paused reader holds up no other topic, and later gets everything", async () => {
      const { log, topic } = await setUp();
      const paused = reader(log, topic);
      await log.append(topic, records("first"));
      await paused.take(1);
      const backlog = range(96).map((n) => Buffer.alloc(128 * KiB, n));
      await Promise.all(backlog.map((record) => log.append(topic, [record])));
      const other = newTopic();
      await log.append(other, records("through"));
      expect(await reader(log, other).texts(1)).toEqual(["through"]);
      expect((await paused.take(96)).every(({ data }, index) => same(data, backlog[index]))).toBe(true);
    });

    test("a signal ends a waiting read and refuses a call", async () => {
      const { log, topic } = await setUp();
      const read = reader(log, topic);
      const next = read.events.next();
      await log.head(topic);
      read.abort();
      expect((await next).done).toBe(true);
      await expect(log.append(topic, records("a"), AbortSignal.abort())).rejects.toMatchObject({ code: "aborted" });
      await expect(log.head(topic, AbortSignal.abort())).rejects.toMatchObject({ code: "aborted" });
      expect(await log.head(topic)).toBe(0);
    });

    test("close ends reads, refuses calls, and may be repeated", async () => {
      const { log, topic } = await setUp();
      const next = reader(log, topic).events.next();
      await log.head(topic);
      await Promise.all([log.close(), log.close()]);
      expect((await next).done).toBe(true);
      expect((await reader(log, topic).events.next()).done).toBe(true);
      await expect(log.append(topic, records("a"))).rejects.toMatchObject({ code: "closed" });
      await expect(log.head(topic)).rejects.toMatchObject({ code: "closed" });
    });

    test("refuses a malformed topic", async () => {
      const { log } = await setUp();
      for (const topic of ["", "a.>", "A".repeat(32), `${newTopic()}\n`]) {
        await expect(log.append(topic, records("a"))).rejects.toMatchObject({ code: "invalid_argument" });
      }
    });

    test("expiry is told to a reader that returns, not to one at the head, and positions go on", async () => {
      const { log, topic, expireAll } = await setUp();
      const atHead = reader(log, topic);
      const [[old]] = await Promise.all([atHead.take(1), log.append(topic, records("old"))]);
      const following = atHead.take(1);
      await expireAll();
      const [returning, fresh] = [reader(log, topic, cursorAt(old)), reader(log, topic)];
      expect((await returning.events.next()).value).toEqual({ kind: "expired" });
      const taken = Promise.all([following, returning.take(1), fresh.take(1)]);
      await log.append(topic, records("new"));
      for (const [record] of await taken) {
        expect([texts([record]), record.position > old.position]).toEqual([["new"], true]);
      }
      expect([...atHead.notices, ...returning.notices, ...fresh.notices]).toEqual([]);
    });

    test("a slow reader that expiry overtakes is told so", async () => {
      const { log, topic, expireAll } = await setUp();
      const slow = reader(log, topic);
      await Promise.all([slow.take(1), log.append(topic, records("first"))]);
      await Promise.all(range(64).map(() => log.append(topic, [Buffer.alloc(256 * KiB)])));
      await expireAll();
      await log.append(topic, records("last"));
      while ((await slow.take(1))[0].data.length !== "last".length);
      expect([...new Set(slow.notices)]).toEqual(["expired"]);
    });

    test("at the size cap appends are refused and nothing is evicted", async () => {
      const { log, topic } = await setUp({ maxBytes: 1024 * KiB });
      const outcomes = [];
      for (const n of range(12)) {
        outcomes.push(
          await log.append(topic, [Buffer.alloc(100 * KiB, n)]).then(
            () => "stored",
            ({ code }) => code,
          ),
        );
      }
      expect(outcomes).toEqual([...Array(10).fill("stored"), "overloaded", "overloaded"]);
      expect((await reader(log, topic).take(10)).map(({ data }) => data[0])).toEqual(range(10));
    });

    test("expiry makes room under the size cap", async () => {
      const { log, topic } = await setUp({ maxBytes: 300 * KiB, retentionSeconds: 0.3 });
      await log.append(topic, [Buffer.alloc(200 * KiB)]);
      await emptied(log, topic);
      await expect(log.append(topic, [Buffer.alloc(200 * KiB)])).resolves.toBeUndefined();
    });
  });
}
