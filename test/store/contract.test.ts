import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { openStore } from "../../src/store/open.js";
import { tempDir } from "../support/processes.js";

const KINDS = {
  memory: () => ({}),
  SQLite: () => ({ dataDir: tempDir() }),
  "encrypted SQLite": () => ({ dataDir: tempDir(), passphrase: "correct horse" }),
};

const text = (value) => value && Buffer.from(value).toString();
const padded = (n) => `q/${String(n).padStart(8, "0")}`;

describe.each(Object.keys(KINDS))("a store in %s", (kind) => {
  async function open() {
    const store = await openStore(KINDS[kind]());
    onTestFinished(() => store.close());
    return store;
  }

  test("keeps empty, large and partial-buffer values, and applies writes in order", async () => {
    const store = await open();
    const large = new Uint8Array(500_000).map((_, index) => index % 251);
    store.write(
      [
        ["empty", new Uint8Array(0)],
        ["large", large],
        ["part", large.subarray(3, 6)],
        ["gone", large],
        ["gone", undefined],
        ["never", undefined],
      ],
      { flush: true },
    );
    store.write([], { flush: true });
    expect(store.persistent).toBe(kind !== "memory");
    expect(store.get("empty")).toHaveLength(0);
    expect(Buffer.compare(store.get("large"), large)).toBe(0);
    expect([...store.get("part")]).toEqual([3, 4, 5]);
    expect(store.keys("")).toEqual(["empty", "large", "part"]);
  });

  test("answers as a sorted map does, whatever is written", async () => {
    const store = await open();
    const model = new Map();
    const key = fc.string({ unit: fc.constantFrom(..."ab/%_'0~ "), maxLength: 3 });
    const write = fc.tuple(key, fc.option(fc.string(), { nil: undefined }));
    const query = fc.record({ after: key, limit: fc.nat(5), reverse: fc.boolean() }, { requiredKeys: [] });
    fc.assert(
      fc.property(fc.array(write), key, query, (writes, prefix, { after, limit, reverse }) => {
        store.write(writes.map(([name, value]) => [name, value === undefined ? undefined : Buffer.from(value)]));
        for (const [name, value] of writes) value === undefined ? model.delete(name) : model.set(name, value);
        const under = [...model.keys()].filter((name) => name.startsWith(prefix)).sort();
        const later = under.filter((name) => after === undefined || name > after).slice(0, limit);
        expect(text(store.get(prefix))).toBe(model.get(prefix));
        expect(store.keys(prefix, { limit, reverse })).toEqual((reverse ? under.toReversed() : under).slice(0, limit));
        expect(store.scan(prefix, { after, limit }).map(([name, value]) => [name, text(value)])).toEqual(
          later.map((name) => [name, model.get(name)]),
        );
      }),
      { seed: 1, numRuns: 500, endOnFailure: true },
    );
  });

  test("serves as a queue of thousands of keys that arrive in any order", async () => {
    const store = await open();
    const count = 5003;
    const all = Array.from({ length: count }, (_, n) => padded(n));
    store.write(all.map((_, n) => [padded((n * 1237) % count), Buffer.of(1)]));
    store.write(["p", "r"].map((name) => [name, Buffer.of(1)]));
    expect(store.keys("q/", { reverse: true })).toEqual(all.toReversed());
    const taken = [];
    for (let next = store.scan("q/", { limit: 97 }); next.length > 0; next = store.scan("q/", { limit: 97 })) {
      taken.push(...next.map(([name]) => name));
      store.write(next.map(([name]) => [name, undefined]));
    }
    expect(taken).toEqual(all);
    expect(store.keys("")).toEqual(["p", "r"]);
  });

  test("can be closed twice, and then refuses every call", async () => {
    const store = await open();
    store.close();
    store.close();
    for (const call of [() => store.get("a"), () => store.scan(""), () => store.keys(""), () => store.write([])]) {
      expect(call).toThrow(expect.objectContaining({ code: "closed" }));
    }
  });
});

test.each([{ passphrase: "lonely" }, { dataDir: "" }, { dataDir: 7 }, { dataDir: "unused", passphrase: "" }])(
  "the options %j are refused",
  async (options) => {
    await expect(openStore(options)).rejects.toMatchObject({ code: "invalid_argument" });
  },
);
