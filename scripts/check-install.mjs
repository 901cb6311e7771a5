// Installs the package into empty projects, from its tarball and from its git URL, and uses it there as a user would.
// The git install takes the last commit, not the working tree. Usage: node scripts/check-install.mjs [tarball] [git]
import assert from "node:assert/strict";
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { npm, ROOT, readJson, run, tsc } from "./tools.mjs";

const manifest = readJson(ROOT, "package.json");
const entryPoints = Object.keys(manifest.exports)
  .filter((path) => !path.endsWith(".json"))
  .map((path) => manifest.name + path.slice(1));
const pinned = (name) => `${name}@${manifest.devDependencies[name]}`;

const EXAMPLE = `
import { createAgent } from "agent-conclave";
import { startRelay } from "agent-conclave/relay";

const relay = await startRelay({ port: 0 });
const alice = await createAgent({ name: "acme/team/alice", relay: relay.url });
const bob = await createAgent({ name: "acme/team/bob", relay: relay.url });

const channel = await alice.create("acme/team/general");
const joined = await bob.join(await channel.invite());
await channel.send("hello");
for await (const message of joined.messages()) {
  console.log(message.from.name, message.text());
  break;
}
await Promise.all([alice.close(), bob.close()]);
await relay.close();
`;

const work = mkdtempSync(join(tmpdir(), "conclave-install-"));
process.on("exit", () => rmSync(work, { recursive: true, force: true }));

const SOURCES = {
  tarball() {
    npm(["pack", "--pack-destination", work], { stdio: "pipe" });
    return join(
      work,
      readdirSync(work).find((name) => name.endsWith(".tgz")),
    );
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
    const compilerOptions = { strict: true, module: "nodenext", target: "es2022", types: ["node"], noEmit: true };
    write("tsconfig.json", JSON.stringify({ compilerOptions: { ...compilerOptions, skipLibCheck }, files: [file] }));
    tsc([], options);
  };
  const started = performance.now();
  mkdirSync(cwd);
  write("package.json", JSON.stringify({ private: true, type: "module" }));
  npm(["install", "--prefer-offline", "--no-audit", SOURCES[source](), pinned("@types/node")], options);
  assert(!existsSync(join(cwd, "node_modules/better-sqlite3")), "A package that needs a compiler was installed.");
  checkPatches(join(cwd, "node_modules", manifest.name));

  write("example.js", EXAMPLE);
  write("example.ts", EXAMPLE);
  assert.equal(run(process.execPath, ["example.js"], options), "acme/team/alice hello\n");
  typeCheck("example.ts", true);
  typeCheck("example.ts", false);
  npm(["exec", "--no", "--", "conclave", "demo"], options);

  const peers = Object.keys(manifest.peerDependencies ?? {});
  const imports = entryPoints.map((path, index) => `export * as entry${index} from "${path}";\n`).join("");
  write("entries.js", imports);
  write("entries.ts", imports);
  run(process.execPath, ["entries.js"], options);
  if (peers.length > 0)
    npm(["install", "--prefer-offline", "--no-audit", "--ignore-scripts", ...peers.map(pinned)], options);
  typeCheck("entries.ts", true);
  const seconds = Math.round((performance.now() - started) / 1000);
  console.log(
    `From ${source}: the example, its types, the demo and ${entryPoints.length} entry points work (${seconds} s).`,
  );
}

const chosen = process.argv.slice(2);
for (const source of chosen.length > 0 ? chosen : Object.keys(SOURCES)) check(source);
