import { spawnSync } from "node:child_process";
import { chmodSync, cpSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { attach, release } from "../../src/sqlite/connection.js";
import { openStore } from "../../src/store/open.js";
import { built, run, start, tempDir } from "../support/processes.js";

const WRITER = built("test/programs/store-writer.mjs");
const mode = (path) => statSync(path).mode & 0o777;
const everything = (dir) => Buffer.concat(readdirSync(dir).map((name) => readFileSync(join(dir, name))));

/** A closed store that holds 200 entries. */
async function filled(passphrase = undefined) {
  const dataDir = tempDir();
  const store = await openStore({ dataDir, passphrase });
  store.write(Array.from({ length: 200 }, (_, n) => [`k/${n}`, Buffer.from(`value ${n};`.repeat(20))]));
  store.close();
  return { dataDir, file: join(dataDir, "agent.db") };
}

/** What a program prints when no file may grow past this many blocks. */
function limited(blocks, ...command) {
  const args = ["-c", `ulimit -f ${blocks} && exec "$@"`, "sh", process.execPath, ...command];
  return spawnSync("sh", args, { encoding: "utf8" }).stdout;
}

function edit(file, change) {
  const bytes = readFileSync(file);
  const changed = change(bytes);
  writeFileSync(file, changed);
  return changed;
}

describe("files", () => {
  test("are private, also in a folder with an odd name and after a careless restore", async () => {
    const dataDir = join(tempDir(), "it's ?new%20", "é");
    const file = join(dataDir, "agent.db");
    for (let round = 0; round < 2; round++) {
      const store = await openStore({ dataDir });
      store.write([["a", Buffer.of(round)]]);
      expect(readdirSync(dataDir)).toEqual(["agent.db", "agent.db-wal"]);
      expect([dataDir, file, `${file}-wal`].map(mode)).toEqual([0o700, 0o600, 0o600]);
      store.close();
      chmodSync(dataDir, 0o755);
      chmodSync(file, 0o644);
    }
  });

  test("a dataDir that is a file is named in the error", async () => {
    const { file } = await filled();
    await expect(openStore({ dataDir: file })).rejects.toMatchObject({
      code: "storage",
      message: expect.stringContaining(file),
    });
  });

  test("of a newer format are refused and left untouched", async () => {
    const { dataDir, file } = await filled();
    const newer = edit(file, (bytes) => bytes.fill(2, 63, 64));
    await expect(openStore({ dataDir })).rejects.toMatchObject({ code: "unsupported_version" });
    expect(everything(dataDir).equals(newer)).toBe(true);
  });

  test.each([
    ["only its journal says so", ""],
    ["its journal holds later writes", "PRAGMA file.wal_checkpoint(TRUNCATE); DELETE FROM entries"],
    [
      "its schema is beyond this SQLite",
      `PRAGMA writable_schema = ON; UPDATE file.sqlite_schema SET sql = 'CREATE TABLE header novel' WHERE name = 'header';
       PRAGMA file.wal_checkpoint(TRUNCATE)`,
    ],
  ])("that a newer release left when it was killed keep their bytes and modes if %s", async (_, more) => {
    const { dataDir: source, file } = await filled();
    const dataDir = join(tempDir(), "it's ?a%20#copy");
    const db = attach(file);
    db.exec(`DELETE FROM entries WHERE key = 'k/1'; PRAGMA file.user_version = 2; ${more}`);
    cpSync(source, dataDir, { recursive: true });
    release(db);
    const paths = () => [dataDir, ...readdirSync(dataDir).map((name) => join(dataDir, name))];
    for (const path of paths()) chmodSync(path, 0o755);
    const before = everything(dataDir);
    await expect(openStore({ dataDir })).rejects.toMatchObject({ code: "unsupported_version" });
    expect(paths().map(mode)).toEqual([0o755, 0o755, 0o755]);
    expect(everything(dataDir).equals(before)).toBe(true);
  });
});

describe("the lock", () => {
  test("refuses a second open here and elsewhere, until close", async () => {
    const dataDir = tempDir();
    const store = await openStore({ dataDir });
    store.get("a");
    await expect(openStore({ dataDir })).rejects.toMatchObject({ code: "locked" });
    expect((await run(WRITER, [dataDir, "1", "1"])).stdout).toContain('"code":"locked"');
    store.close();
    expect((await run(WRITER, [dataDir, "1", "1"])).stdout).toBe("written 1\n");
    (await openStore({ dataDir })).close();
  });

  test("goes to exactly one of several processes that create a store at once", async () => {
    const dataDir = tempDir();
    const lines = await Promise.all([1, 2, 3].map(() => start(WRITER, [dataDir, "1", "1"]).line()));
    expect(lines.map((line) => (line.includes('"locked"') ? "locked" : line)).sort()).toEqual([
      "locked",
      "locked",
      "written 1",
    ]);
  });

  test("is freed by SIGKILL, which loses no write and splits none", async () => {
    const dataDir = tempDir();
    const writer = start(WRITER, [dataDir, "Infinity", "3000"]);
    await writer.line(/^written 50$/);
    const { stdout } = await writer.kill();
    const store = await openStore({ dataDir });
    expect(statSync(join(dataDir, "agent.db-wal")).size).toBe(0);
    expect(store.keys("a/").length).toBeGreaterThanOrEqual(stdout.split("\n").length - 1);
    expect(store.keys("b/").length).toBe(store.keys("a/").length);
    store.close();
  });
});

describe("a passphrase", () => {
  test("hides the values, and must be the right one, in any Unicode form", async () => {
    const { dataDir } = await filled("caf\u00e9");
    const before = everything(dataDir);
    expect(before.includes("value 7;")).toBe(false);
    await expect(openStore({ dataDir, passphrase: "cafe" })).rejects.toMatchObject({
      code: "unauthenticated",
      message: expect.stringContaining("passphrase is wrong"),
    });
    await expect(openStore({ dataDir })).rejects.toThrow("Give its passphrase");
    expect(everything(dataDir).equals(before)).toBe(true);
    const store = await openStore({ dataDir, passphrase: "cafe\u0301" });
    expect(Buffer.from(store.get("k/7")).toString()).toBe("value 7;".repeat(20));
    store.close();
  });

  test("is refused by a store that has none", async () => {
    const { dataDir } = await filled();
    await expect(openStore({ dataDir, passphrase: "late" })).rejects.toThrow("created without a passphrase");
  });

  test.each([
    ["mistyped", undefined],
    [undefined, "meant"],
  ])("%s on a start that stores nothing leaves the folder free for %s", async (first, passphrase) => {
    const dataDir = tempDir();
    (await openStore({ dataDir, passphrase: first })).close();
    const store = await openStore({ dataDir, passphrase });
    store.write([["a", Buffer.from("in clear")]]);
    store.close();
    expect(everything(dataDir).includes("in clear")).toBe(passphrase === undefined);
    await expect(openStore({ dataDir, passphrase: first })).rejects.toThrow(/passphrase/);
  });

  test("binds each value to its key", async () => {
    const { dataDir, file } = await filled("secret");
    edit(file, (bytes) => Buffer.from(bytes.toString("latin1").replaceAll("k/199", "k/19x"), "latin1"));
    const store = await openStore({ dataDir, passphrase: "secret" });
    expect(() => store.get("k/19x")).toThrow("is damaged");
    store.close();
  });
});

describe("erasure", () => {
  test("after close, the files hold the live values and no other", async () => {
    const dataDir = tempDir();
    const store = await openStore({ dataDir });
    const live = new Map();
    const size = fc.oneof({ arbitrary: fc.integer({ min: 2, max: 60 }), weight: 20 }, fc.integer({ min: 2, max: 900 }));
    const steps = fc.sample(fc.tuple(fc.nat(1500), fc.option(size, { freq: 3 })), {
      seed: 5,
      numRuns: 12_000,
      unbiased: true,
    });
    for (const [step, [key, repeats]] of steps.entries()) {
      const mark = `<secret ${step}>`;
      store.write([[`k/${key}`, repeats ? Buffer.from(mark.repeat(repeats)) : undefined]]);
      if (repeats) live.set(key, mark);
      else live.delete(key);
    }
    store.close();
    const found = new Set(
      everything(dataDir)
        .toString("latin1")
        .match(/<secret \d+>/g),
    );
    expect([...found].sort()).toEqual([...live.values()].sort());
    const again = await openStore({ dataDir });
    expect(again.scan("")).toHaveLength(live.size);
    again.close();
  });

  test("holds for a backup that SQLite made, which has another kind of journal and stray copies of rows", async () => {
    const [{ file }, dataDir] = [await filled(), tempDir()];
    const db = attach(file);
    db.exec(`VACUUM file INTO '${join(dataDir, "agent.db")}'`);
    release(db);
    const store = await openStore({ dataDir });
    store.write([["k/7", undefined]]);
    expect(readdirSync(dataDir)).toEqual(["agent.db", "agent.db-wal"]);
    store.close();
    expect(everything(dataDir).includes("value 7;")).toBe(false);
  });

  test("the journal is emptied soon after writing stops", async () => {
    const dataDir = tempDir();
    const store = await openStore({ dataDir });
    store.write([["a", Buffer.from("spent key")]]);
    store.write([["a", undefined]]);
    expect(everything(dataDir).includes("spent key")).toBe(true);
    await expect.poll(() => everything(dataDir).includes("spent key")).toBe(false);
    store.close();
  });
});

describe("failures", () => {
  test.each([
    ["emptied", (bytes) => bytes.subarray(0, 0)],
    ["cut short", (bytes) => bytes.subarray(0, 10_000)],
    ["replaced by text", () => Buffer.from("not a database\n".repeat(100))],
    ["overwritten in the middle", (bytes) => bytes.fill(0xff, 20_000, 30_000)],
  ])("a file that was %s is named and left untouched", async (_, change) => {
    const { dataDir, file } = await filled();
    const broken = edit(file, change);
    await expect(openStore({ dataDir })).rejects.toMatchObject({
      code: "storage",
      message: expect.stringContaining(`${file}" is damaged`),
    });
    expect(everything(dataDir).equals(broken)).toBe(true);
  });

  test("a journal without its file is not taken for a new store", async () => {
    const { dataDir, file } = await filled();
    rmSync(file);
    writeFileSync(`${file}-wal`, "left over");
    await expect(openStore({ dataDir })).rejects.toMatchObject({ code: "storage" });
    expect(existsSync(file)).toBe(false);
  });

  test("a flipped bit never comes back as a wrong value", async () => {
    const { dataDir, file } = await filled();
    const sound = readFileSync(file);
    const offsets = [...Array(100).keys(), ...fc.sample(fc.nat(sound.length - 1), { seed: 2, unbiased: true })];
    let refusals = 0;
    for (const offset of offsets) {
      writeFileSync(file, Buffer.from(sound).fill(sound[offset] ^ 0x80, offset, offset + 1));
      let store = null;
      let entries = [];
      try {
        store = await openStore({ dataDir });
        entries = store.scan("");
      } catch (error) {
        expect(["storage", "unsupported_version"]).toContain(error.code);
        refusals++;
      }
      store?.close();
      expect(entries.filter(([key, value]) => `${value}` !== `value ${key.slice(2)};`.repeat(20))).toEqual([]);
    }
    expect(refusals).toBeGreaterThan(50);
  });

  test("a disk that fills up during close gives storage, and the lock is given up all the same", async () => {
    const dataDir = tempDir();
    const file = join(dataDir, "agent.db");
    const store = await openStore({ dataDir });
    store.write(Array.from({ length: 300 }, (_, n) => [`k/${n}`, Buffer.alloc(3000, "x")]));
    store.close();
    // A stain in the unused middle of each of the table's pages gives `close` more to write than the limit allows.
    edit(file, (bytes) => {
      for (let page = 4096; page < bytes.length; page += 4096) if (bytes[page] === 0x0d) bytes[page + 500] = 1;
      return bytes;
    });
    const { closing, reopening } = JSON.parse(limited(100, built("test/programs/store-closer.mjs"), dataDir));
    expect([closing, reopening]).toEqual([expect.stringMatching(/^storage: .*free space/), "opened"]);
  });

  test("a disk that takes no more gives storage, and keeps every earlier write", async () => {
    const dataDir = tempDir();
    const stdout = limited(2000, WRITER, dataDir, "1000", "50000");
    const { code, message, written } = JSON.parse(stdout.trim().split("\n").at(-1));
    expect(code).toBe("storage");
    expect(message).toContain(join(dataDir, "agent.db"));
    expect(written).toBeGreaterThan(0);
    const store = await openStore({ dataDir });
    expect(store.scan("")).toHaveLength(2 * written);
    store.close();
  });
});
