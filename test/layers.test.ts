import { cpSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { run, tempDir } from "./support/processes.js";

function check(files) {
  const root = tempDir();
  cpSync("package.json", join(root, "package.json"));
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, "src", name)), { recursive: true });
    writeFileSync(join(root, "src", name), text);
  }
  return run("scripts/check-layers.mjs", [root]);
}

test("the layering check names each forbidden import and cycle, and nothing else", async () => {
  const { code, stdout } = await check({
    "channel/a.ts": 'import "./b.js";\nimport { x } from "../core/x.js";',
    "channel/b.ts": 'export * from "./a.js";',
    "core/x.ts": 'import {\n  type A,\n} from "../store/y.js";\n/**\n * await import("../agent/z.js")\n */',
    "mcp/m.ts": 'import { a } from "../index.js";\nconst b = await import("../agent/z.js");',
    "misc/n.ts": "",
    "mls/ok.ts": 'import { c } from "ts-mls";',
    "slim/s.ts": 'import type { D } from "ts-mls/tree.js";',
  });
  expect(code).toBe(1);
  expect(stdout.trim().split("\n")).toEqual([
    "src/core/x.ts may not import src/store/y.ts",
    "src/mcp/m.ts may not import src/agent/z.ts",
    "src/misc/n.ts is in no known layer",
    "src/slim/s.ts may not import ts-mls/tree.js",
    "import cycle: channel/a.ts -> channel/b.ts -> channel/a.ts",
  ]);
});
