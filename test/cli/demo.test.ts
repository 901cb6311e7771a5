import { expect, test } from "vitest";
import { CLI, run } from "../support/processes.js";

test("the demo shows what members read beside what the relay stores, and checks itself", async () => {
  const { code, stdout, stderr } = await run(CLI, ["demo"]);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(stdout).toMatch(/alice sends {2}Moved to Monday\.\n {3}relay stores \.{3}[0-9a-f]{40}/);
  expect(stdout).toContain("bob   reads  acme/team/alice: Moved to Monday.");
  expect(stdout.match(/^ {3}ok: /gm)).toHaveLength(6);
});
