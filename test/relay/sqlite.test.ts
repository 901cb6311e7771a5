import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Database from "libsql";
import { expect, onTestFinished, test } from "vitest";
import { connected, cursorAt, newTopic, reader, records, texts } from "../support/logs.js";
import { CLI, start, tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";

const KiB = 1024;

/** Runs a relay on the folder for the length of `work`. */
async function session(dataDir, work, options = {}) {
  await using relay = await testRelay({ dataDir, ...options });
  const client = await connected(relay.url);
  try {
    return await work(client);
  } finally {
    await client.close();
  }
}

function query(dataDir, sql) {
  const copy = join(tempDir(), "copy.db");
  cpSync(join(dataDir, "relay.db"), copy);
  return new Database(copy).prepare(sql).raw().all([]);
}

test("records, cursors and the size in use survive a restart, in private files", async () => {
  const [dataDir, topic] = [join(tempDir(), "it's new"), newTopic()];
  const large = Buffer.alloc(400 * KiB, 7);
  const [first] = await session(dataDir, async (client) => {
    await client.append(topic, [...records("a", ""), large]);
    const modes = [dataDir, ...readdirSync(dataDir).map((name) => join(dataDir, name))].map(
      (path) => statSync(path).mode & 0o777,
    );
    expect(modes).toEqual([0o700, 0o600, 0o600]);
    return reader(client, topic).take(1);
  });
  const afterRestart = async (client) => {
    expect(await client.head(topic)).toBe(3);
    await expect(client.append(topic, [large])).rejects.toMatchObject({ code: "overloaded" });
    await client.append(topic, records("b"));
    const read = reader(client, topic, cursorAt(first));
    const [empty, big, last] = await read.take(3);
    expect([texts([empty, last]), large.equals(big.data), read.notices]).toEqual([["", "b"], true, []]);
  };
  await session(dataDir, afterRestart, { maxBytes: 600 * KiB });
});

test("every acknowledged append survives SIGKILL under traffic, and a reader sees each position once", async () => {
  const [dataDir, topic] = [tempDir(), newTopic()];
  const launch = () => start(CLI, ["relay", "--port", "0", "--data-dir", dataDir]);
  let relay = launch();
  const proxy = await startProxy(await relay.line());
  const [writer, follower] = await Promise.all([connected(proxy.url), connected(proxy.url)]);
  const read = reader(follower, topic);
  const live = [];
  const following = (async () => {
    while (texts(live.slice(-1))[0] !== "end") live.push(...(await read.take(1)));
  })();
  let sent = 0;
  let writing = true;
  const writers = Array.from({ length: 8 }, async () => {
    while (writing) await writer.append(topic, records(sent++));
  });
  for (let kills = 0; kills < 4; kills++) {
    const target = sent + 100;
    await expect.poll(() => sent).toBeGreaterThan(target);
    proxy.stall({ all: true });
    await relay.kill();
    proxy.down();
    relay = launch();
    proxy.retarget(await relay.line());
    proxy.restore();
  }
  writing = false;
  await Promise.all(writers);
  await writer.append(topic, records("end"));
  await following;
  expect([...new Set(texts(live))]).toEqual([...Array.from({ length: sent }, (_, n) => String(n)), "end"]);
  expect([texts(await reader(writer, topic).take(live.length)), read.notices]).toEqual([texts(live), []]);
});

test("a folder has one relay, in this process or another, until that one ends", async () => {
  const dataDir = tempDir();
  const args = ["relay", "--port", "0", "--data-dir", dataDir];
  const first = await testRelay({ dataDir });
  await expect(testRelay({ dataDir })).rejects.toMatchObject({ code: "locked" });
  expect((await start(CLI, args).exited).stderr).toMatch(/relay\.db" is in use by another relay/);
  await first.close();
  const other = start(CLI, args);
  await other.line();
  await expect(testRelay({ dataDir })).rejects.toMatchObject({ code: "locked" });
  await other.kill();
  await testRelay({ dataDir });
});

test("an older copy of the folder is noticed, though its positions are used again", async () => {
  const [dataDir, backup, topic] = [tempDir(), tempDir(), newTopic()];
  await session(dataDir, (client) => client.append(topic, records("a")));
  cpSync(dataDir, backup, { recursive: true });
  const [, lost] = await session(dataDir, async (client) => {
    await client.append(topic, records("lost"));
    return reader(client, topic).take(2);
  });
  await session(backup, async (client) => {
    await client.append(topic, records("other"));
    const read = reader(client, topic, cursorAt(lost));
    expect([await read.texts(2), read.notices]).toEqual([["a", "other"], ["rewound"]]);
  });
});

test("expired topics leave no row, their space is used again, and their positions are not", async () => {
  const dataDir = tempDir();
  const sizes = [];
  let cursor = null;
  for (let round = 0; round < 3; round++) {
    const topics = Array.from({ length: 1200 }, newTopic);
    await session(dataDir, async (client) => {
      await Promise.all(topics.map((topic) => client.append(topic, [Buffer.alloc(2 * KiB)])));
      const [record] = await reader(client, topics[0]).take(1);
      expect(record.position).toBe(round * 1200 + 1);
      cursor = cursorAt(record);
    });
    const emptied = (client) => expect.poll(() => client.head(topics.at(-1))).toBe(0);
    await session(dataDir, emptied, { retentionSeconds: 0.001 });
    sizes.push(statSync(join(dataDir, "relay.db")).size);
    await session(dataDir, async (client) => {
      expect((await reader(client, topics[0], cursor).events.next()).value).toEqual({ kind: "expired" });
    });
  }
  expect(sizes[2]).toBeLessThan(sizes[0] * 1.1);
  expect(query(dataDir, "SELECT count(*) FROM records UNION ALL SELECT count(*) FROM accounts")).toEqual([[0], [0]]);
});

test("a newer, foreign or emptied file is refused by name and left untouched", async () => {
  const dataDir = tempDir();
  const file = join(dataDir, "relay.db");
  await session(dataDir, (client) => client.append(newTopic(), records("a")));
  const good = readFileSync(file);
  const patched = (offset, value) => Buffer.from(good).fill(value, offset, offset + 1);
  const [USER_VERSION, APPLICATION_ID] = [63, 71];
  for (const [content, code] of [
    [patched(USER_VERSION, 2), "unsupported_version"],
    [patched(APPLICATION_ID, 0), "storage"],
    [Buffer.alloc(20_000, "not a database"), "storage"],
    [good.subarray(0, 9000), "storage"],
  ]) {
    writeFileSync(file, content);
    await expect(testRelay({ dataDir })).rejects.toMatchObject({ code, message: expect.stringContaining(file) });
    expect(readFileSync(file).equals(content)).toBe(true);
  }
  rmSync(file);
  writeFileSync(`${file}-wal`, "a journal");
  await expect(testRelay({ dataDir })).rejects.toMatchObject({ code: "storage" });
  await expect(testRelay({ dataDir: `${file}-wal` })).rejects.toMatchObject({ code: "storage" });
  expect(readFileSync(`${file}-wal`, "utf8")).toBe("a journal");
});

test("damage in the middle of the file fails the read that meets it, and the relay serves on", async () => {
  const [dataDir, topic] = [tempDir(), newTopic()];
  const file = join(dataDir, "relay.db");
  await session(dataDir, (client) => client.append(topic, Array(200).fill(Buffer.alloc(KiB))));
  writeFileSync(file, readFileSync(file).fill(0xff, 12 * 8192, 13 * 8192));
  await session(dataDir, async (client) => {
    await expect(reader(client, topic).take(200)).rejects.toMatchObject({
      code: "storage",
      message: expect.stringContaining(file),
    });
    expect(await client.head(topic)).toBe(200);
  });
});

test.skipIf(process.platform === "win32")(
  "when the file cannot grow, appends get storage and nothing is lost",
  async () => {
    const [dataDir, topic] = [tempDir(), newTopic()];
    const command = [process.execPath, CLI, "relay", "--port", "0", "--data-dir", dataDir];
    const child = spawn("sh", ["-c", 'ulimit -f 2048 && exec "$@"', "sh", ...command]);
    onTestFinished(() => child.kill("SIGKILL"));
    const client = await connected(String((await once(child.stdout, "data"))[0]));
    let stored = 0;
    const fill = async () => {
      for (; stored < 100; stored++) await client.append(topic, [Buffer.alloc(100 * KiB, stored)]);
    };
    await expect(fill()).rejects.toMatchObject({ code: "storage", message: expect.stringContaining("relay.db") });
    expect([stored > 0, await client.head(topic)]).toEqual([true, stored]);
    child.kill("SIGKILL");
    await once(child, "close");
    await session(dataDir, async (again) => {
      await again.append(topic, [Buffer.alloc(1, stored)]);
      const firstBytes = (await reader(again, topic).take(stored + 1)).map(({ data }) => data[0]);
      expect(firstBytes).toEqual(Array.from({ length: stored + 1 }, (_, n) => n));
    });
  },
);
