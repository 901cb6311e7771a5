// docs/security.md backs each "cannot" with a test. These keep its references true.
import { existsSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";

const page = readFileSync("docs/security.md", "utf8");
/** `file`: "the start of a title", "that of another" */
const REFERENCE = /`([\w/-]+)`:\s((?:"[^"]+"(?:,\s)?)+)/g;
/** The title in `test("…"`, or in `test.each(…)("…"` and its like. */
const TITLE = /(?:\btest|\bdescribe|\))\(\s*(["'`])((?:\\.|(?!\1).)+)\1,/g;

function titlesIn(file) {
  const path = `test/${file.includes("/") ? file : `channel/${file}`}.test.ts`;
  return existsSync(path) ? [...readFileSync(path, "utf8").matchAll(TITLE)].map((match) => match[2]) : [];
}

test("every test that the security page names exists", () => {
  const named = [...page.matchAll(REFERENCE)].flatMap(([, file, list]) =>
    [...list.matchAll(/"([^"]+)"/g)].map(([, start]) => [file, start.replace(/\s+/g, " ")]),
  );
  expect(named.length).toBeGreaterThan(80);
  expect(named.filter(([file, start]) => !titlesIn(file).some((title) => title.startsWith(start)))).toEqual([]);
});

test("every row of its tables of guards names a test", () => {
  const tables = page.split("\n\n").filter((block) => /^\|.*\| Test \|\n/.test(block));
  const rows = tables.flatMap((table) => table.trim().split("\n").slice(2));
  expect(rows.length).toBeGreaterThan(50);
  expect(rows.filter((row) => !row.match(REFERENCE))).toEqual([]);
});
