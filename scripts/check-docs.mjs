// Type-checks the samples in the docs against the package's declarations, and follows the links between pages.
// A page's samples are one program: each sees the imports of all, and the names of those before it.
// Usage: node scripts/check-docs.mjs [PAGE...]
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { anchorsOf, linksOf, samplesOf } from "./markdown.mjs";
import { privateBuild, ROOT, tsc, USERS_COMPILER_OPTIONS } from "./tools.mjs";

const TOP_LEVEL_ONLY = /^(?:import|declare)\s[^;]*;/gm;
const NAMED_IMPORT = /^import (type )?\{([^}]*)\} from (".*");$/;

/** One statement for each imported name, so that two samples may import the same. */
function singly(statement) {
  const match = NAMED_IMPORT.exec(statement);
  if (!match) return [statement];
  const names = match[2].split(",").map((name) => name.trim());
  return names.filter(Boolean).map((name) => `import { ${match[1] ?? ""}${name} } from ${match[3]};`);
}

/** Nests each sample in the one before, and keeps its lines where the page has them, so errors point at the page. */
function programOf(samples) {
  const lines = [];
  const hoisted = new Set(["export {};"]);
  for (const { line, code } of samples) {
    while (lines.length < line - 2) lines.push("");
    const body = code.replace(TOP_LEVEL_ONLY, (statement) => {
      for (const each of singly(statement)) hoisted.add(each);
      return statement.replace(/[^\n]/g, "");
    });
    lines.push("{", ...body.split("\n"));
  }
  return [...lines, "}".repeat(samples.length), ...hoisted].join("\n");
}

function isBroken(page, link) {
  if (/^[a-z]+:/.test(link)) return false;
  const [path, anchor] = link.split("#");
  const target = path ? resolve(ROOT, dirname(page), path) : resolve(ROOT, page);
  return !existsSync(target) || (anchor !== undefined && !anchorsOf(readFileSync(target, "utf8")).includes(anchor));
}

const pagesIn = (folder) =>
  readdirSync(join(ROOT, folder))
    .filter((name) => name.endsWith(".md"))
    .map((name) => join(folder, name));
const pages = process.argv.length > 2 ? process.argv.slice(2) : [".", "docs", "patches"].flatMap(pagesIn);

const cwd = privateBuild();
const files = [];
let sampleCount = 0;
for (const page of pages) {
  const text = readFileSync(resolve(ROOT, page), "utf8");
  for (const link of linksOf(text).filter((each) => isBroken(page, each))) {
    console.error(`${page}: the link to ${link} leads nowhere.`);
    process.exitCode = 1;
  }
  const samples = samplesOf(text);
  sampleCount += samples.length;
  files.push(`${page}.ts`);
  mkdirSync(dirname(join(cwd, page)), { recursive: true });
  writeFileSync(join(cwd, `${page}.ts`), programOf(samples));
}

writeFileSync(join(cwd, "tsconfig.json"), JSON.stringify({ compilerOptions: USERS_COMPILER_OPTIONS, files }));
tsc([], { cwd });
console.log(`${sampleCount} samples on ${pages.length} pages compile.`);
