// Installs the package into empty projects, from its tarball and from its git URL, and uses it there as a user would.
// The tarball must also pass publint and are-the-types-wrong.
// The git install takes the last commit, not the working tree. Usage: node scripts/check-install.mjs [tarball] [git]
import assert from "node:assert/strict";
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { runTool } from "./check-tools.mjs";
import { samplesOf } from "./markdown.mjs";
import { entryPoints, npm, ROOT, readJson, run, tsc, USERS_COMPILER_OPTIONS } from "./tools.mjs";

const manifest = readJson(ROOT, "package.json");
const pinned = (name) => `${name}@${manifest.devDependencies[name]}`;

const samples = samplesOf(readFileSync(join(ROOT, "README.md"), "utf8"));

const work = mkdtempSync(join(tmpdir(), "conclave-install-"));
process.on("exit", () => rmSync(work, { recursive: true, force: true }));

const SOURCES = {
  tarball() {
    npm(["pack", "--pack-destination", work], { stdio: "pipe" });
    const tarball = join(work, `${manifest.name}-${manifest.version}.tgz`);
    runTool("publint", "publint", ["run", tarball, "--strict"]);
    runTool("@arethetypeswrong/cli", "attw", [tarball, "--profile", "esm-only", "--no-definitely-typed"], {
      stdio: "pipe",
    });
    return tarball;
  },
  git: () => `git+${pathToFileURL(ROOT).href.replace(/\/$/, "")}`,
};

/** Each line that a patch adds must be in the installed copy of the patched package. */
function checkPatches(installed) {
  for (const name of readdirSync(join(ROOT, "patches")).filter((each) => each.endsWith(".patch"))) {
    let patched = "";
    for (const line of readFileSync(join(ROOT, "patches", name), "utf8").split("\n")) {
      if (line.startsWith("+++ b/")) patched = readFileSync(join(installed, line.slice(6)), "utf8");
      else if (line.startsWith("+")) assert(patched.includes(line.slice(1)), `${name} is not applied.`);
    }
  }
}

function check(source) {
  const cwd = join(work, source);
  const options = { cwd, stdio: "pipe", timeout: 600_000 };
  const write = (name, text) => writeFileSync(join(cwd, name), text);
  const typeCheck = (file, skipLibCheck) => {
    write(
      "tsconfig.json",
      JSON.stringify({ compilerOptions: { ...USERS_COMPILER_OPTIONS, skipLibCheck }, files: [file] }),
    );
    tsc([], options);
  };
  const started = performance.now();
  mkdirSync(cwd);
  write("package.json", JSON.stringify({ private: true, type: "module" }));
  npm(["install", "--prefer-offline", "--no-audit", SOURCES[source](), pinned("@types/node")], options);
  assert(!existsSync(join(cwd, "node_modules/better-sqlite3")), "A package that needs a compiler was installed.");
  checkPatches(join(cwd, "node_modules", manifest.name));

  assert(samples.length > 0, "The README has no samples.");
  for (const { line, code } of samples) {
    write(`readme-${line}.js`, code);
    write(`readme-${line}.ts`, code);
    const promised = [...code.matchAll(/\/\/ prints: (.*)/g)].map((match) => `${match[1]}\n`).join("");
    assert.equal(run(process.execPath, [`readme-${line}.js`], options), promised, `README.md, line ${line}`);
    typeCheck(`readme-${line}.ts`, true);
  }
  npm(["exec", "--no", "--", "conclave", "demo"], options);

  const imports = entryPoints().map(({ specifier }, index) => `export * as entry${index} from "${specifier}";\n`);
  write("entries.js", imports.join(""));
  write("entries.ts", imports.join(""));
  run(process.execPath, ["entries.js"], options);
  typeCheck("entries.ts", false);
  const seconds = Math.round((performance.now() - started) / 1000);
  console.log(`From ${source}: the README's samples, the demo and ${imports.length} entry points work (${seconds} s).`);
}

const chosen = process.argv.slice(2);
for (const source of chosen.length > 0 ? chosen : Object.keys(SOURCES)) check(source);
