import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { built, run } from "./support/processes.js";

const examples = readdirSync(built("examples")).filter((name) => name.endsWith(".mjs"));

test.each(examples)("examples/%s runs to a clean end", async (name) => {
  const { code, stderr } = await run(built(`examples/${name}`));
  expect(code, stderr).toBe(0);
});
