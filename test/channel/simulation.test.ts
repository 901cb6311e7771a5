import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { built, run } from "../support/processes.js";

async function totals(program, ...args) {
  const { stdout, stderr } = await run(program, args.map(String));
  expect(stderr).toBe("");
  return JSON.parse(stdout);
}

const SIMULATE = "test/programs/simulate.mjs";
const simulate = (...args) => totals(built(SIMULATE), ...args);

test.each([
  ["random histories", "plain", 8, []],
  ["lost appends, cut links and crashes", "faults", 15, ["crashes"]],
  ["expiry, rewound relays and restored backups", "disasters", 15, ["crashes", "gaps"]],
])("the promises hold through %s", async (_, mode, count, struck) => {
  const result = await simulate(mode, 0, count);
  expect(result).toMatchObject({ runs: count, failures: [] });
  for (const name of ["resolved", ...struck]) expect(result[name], name).toBeGreaterThan(count);
});

test("the promises hold with a crash at a share of one history's storage steps", async () => {
  const result = await simulate("crashes", 1, 61);
  expect(result.failures).toEqual([]);
  expect(result.crashes).toBe(result.runs - 1);
  expect(result.crashes).toBeGreaterThan(5);
});

test.each([
  ["a moderator that refuses the others' roster restarts the group", "disasters", 194],
  ["a member that is reseated owns up to records that it alone accepted", "disasters", 311],
  ["a member whose state wins after a rewind is told of the state that lost", "disasters", 553],
  ["a member that knows it is behind resolves no send", "disasters", 678],
  ["a removed moderator's notices do not keep a member from healing", "disasters", 706],
])("%s", async (_, mode, seed) => {
  expect((await simulate(mode, seed, 1)).failures).toEqual([]);
});

test("a seed replays a run", async () => {
  const [first, again, other] = await Promise.all([7, 7, 8].map((seed) => simulate("faults", seed, 1)));
  expect(again).toEqual(first);
  expect(other.digest).not.toBe(first.digest);
});

test.each([
  [
    "a record counts ahead of its sender's order",
    "fold.js",
    "opened.generation > expected && batch.confirmed <= expected",
    "false",
  ],
  [
    "a sender takes its record for accepted after the epoch has ended",
    "outbox.js",
    "sends.push(...(packed?.sends ?? []));",
    "for (const send of packed?.sends ?? []) this.#settle(send);",
  ],
  [
    "a removal notice counts for its signer alone",
    "fold-control.js",
    "const roster = before.withNotice(notice);",
    "const roster = Buffer.compare(notice.signer, parts.context.host.keys.publicKey) === 0 && before.withNotice(notice);",
  ],
])("the simulation notices when %s", async (_, file, rule, broken) => {
  const copy = await mkdtemp(built("../broken-"));
  onTestFinished(() => rm(copy, { recursive: true }));
  cpSync(built("."), copy, { recursive: true });
  const path = join(copy, "dist/channel", file);
  const source = readFileSync(path, "utf8");
  expect(source).toContain(rule);
  writeFileSync(path, source.replace(rule, broken));
  expect((await totals(join(copy, SIMULATE), "faults", 0, 4)).failures).not.toEqual([]);
});

test("killed agents and relays resume unaided, and every resolved send arrives", { timeout: 300_000 }, async () => {
  const result = await totals(built("test/programs/kills.mjs"), 50);
  expect(result).toMatchObject({
    kills: 50,
    lost: 0,
    reordered: 0,
    repeatedOtherwise: 0,
    gaps: 0,
    forks: 0,
    keysReused: 0,
  });
  expect(result.resolved).toBeGreaterThan(50);
});
