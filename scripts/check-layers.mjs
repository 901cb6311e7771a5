// Checks that each folder of src/ imports only what it may, and that no imports form a cycle.
// Usage: node scripts/check-layers.mjs [PACKAGE_FOLDER]
import { readdirSync, readFileSync } from "node:fs";
import { join, posix } from "node:path";
import { ROOT, readJson } from "./tools.mjs";

const BELOW_CHANNEL = ["core", "mls", "identity", "store", "transport"];
/** What each folder may import besides itself. "." is src/ itself. */
const LAYERS = {
  core: [],
  mls: ["core"],
  identity: ["core"],
  sqlite: ["core"],
  store: ["core", "sqlite"],
  transport: ["core"],
  channel: BELOW_CHANNEL,
  session: [...BELOW_CHANNEL, "channel"],
  agent: [...BELOW_CHANNEL, "channel", "session"],
  ".": [...BELOW_CHANNEL, "channel", "session", "agent"],
  relay: ["core", "sqlite", "transport", "identity"],
  slim: ["core", "mls", "identity"],
};
/** These may import core/, the helpers in adapter/ and the package's public entry points. */
const ADAPTERS = ["adapter", "http", "mcp", "a2a", "acp", "map", "bridge", "cli"];
/** The command also diagnoses, issues keys, keeps stores beside the agent's, and serves a SLIM API. */
const FOR_CLI = [
  "slim/generated/channel_manager.ts",
  "agent/inspect.ts",
  "identity/issuing.ts",
  "relay/auth/api-keys.ts",
  "store/open.ts",
  "store/store.ts",
  "transport/address.ts",
  "transport/connect.ts",
];
/** Libraries that one folder alone may import. */
const CONFINED = { "ts-mls": "mls", libsql: "sqlite" };

const COMMENT = /^\s*(?:\/\*[\s\S]*?\*\/|\/\/.*)/gm;
const IMPORT = /^(?:import|export)\s[^;"]*?\bfrom\s+"([^"]+)"|^import\s+"([^"]+)"|\bimport\(\s*"([^"]+)"/gm;

const root = process.argv[2] ?? ROOT;
const entryPoints = Object.values(readJson(root, "package.json").exports).map((path) =>
  path.replace(/^\.\/dist\/(.*)\.js$/, "$1.ts"),
);
const folderOf = (file) => (file.includes("/") ? file.split("/")[0] : ".");

function mayImport(from, target) {
  const to = folderOf(target);
  if (from === to || (from === "cli" && FOR_CLI.includes(target))) return true;
  if (!ADAPTERS.includes(from)) return LAYERS[from]?.includes(to);
  return to === "core" || to === "adapter" || entryPoints.includes(target);
}

const problems = [];
const imports = new Map();
for (const path of readdirSync(join(root, "src"), { recursive: true }).sort()) {
  if (!path.endsWith(".ts")) continue;
  const file = path.replaceAll("\\", "/");
  const folder = folderOf(file);
  if (!(folder in LAYERS || ADAPTERS.includes(folder))) problems.push(`src/${file} is in no known layer`);
  const targets = new Set();
  imports.set(file, targets);
  const source = readFileSync(join(root, "src", path), "utf8").replace(COMMENT, "");
  for (const match of source.matchAll(IMPORT)) {
    const specifier = match[1] ?? match[2] ?? match[3];
    if (specifier.startsWith(".")) {
      const target = posix.join(posix.dirname(file), specifier).replace(/\.js$/, ".ts");
      targets.add(target);
      if (!mayImport(folder, target)) problems.push(`src/${file} may not import src/${target}`);
    } else if ((CONFINED[specifier.split("/")[0]] ?? folder) !== folder) {
      problems.push(`src/${file} may not import ${specifier}`);
    }
  }
}

const finished = new Set();
function findCycles(file, trail) {
  if (trail.includes(file)) {
    problems.push(`import cycle: ${[...trail.slice(trail.indexOf(file)), file].join(" -> ")}`);
  } else if (!finished.has(file)) {
    for (const target of imports.get(file) ?? []) findCycles(target, [...trail, file]);
    finished.add(file);
  }
}
for (const file of imports.keys()) findCycles(file, []);

console.log(problems.join("\n") || `${imports.size} files keep to their layers, without cycles.`);
process.exitCode = problems.length > 0 ? 1 : 0;
