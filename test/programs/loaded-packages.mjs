// Prints the packages that importing an entry point loads. Usage: loaded-packages.mjs SPECIFIER SCRATCH_FILE
import { readFileSync } from "node:fs";
import { createRequire, register } from "node:module";

const [specifier, notes] = process.argv.slice(2);
const hooks = `
import { appendFileSync } from "node:fs";
export function load(url, context, next) {
  appendFileSync(${JSON.stringify(notes)}, url + "\\n");
  return next(url, context);
}`;
register(`data:text/javascript,${encodeURIComponent(hooks)}`);
await import(specifier);

// The hook sees ES modules, and the cache sees what they require.
const files = [...readFileSync(notes, "utf8").split("\n"), ...Object.keys(createRequire(import.meta.url).cache)];
const names = files.flatMap(
  (file) => /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(file.replaceAll("\\", "/"))?.[1] ?? [],
);
console.log(JSON.stringify([...new Set(names)].sort()));
