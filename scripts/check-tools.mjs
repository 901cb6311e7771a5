// The tools of the release checks have a package of their own, so that installing from a clone or from git skips them.
import { createRequire } from "node:module";
import { join } from "node:path";
import { installMissing, ROOT, readJson, run } from "./tools.mjs";

const FOLDER = join(ROOT, ".ci", "tools");
installMissing(FOLDER);

export const requireTool = createRequire(join(FOLDER, "package.json"));

/** Runs the command `name` of the package `from`, and ends this process if it fails. */
export function runTool(from, name, args, options) {
  const folder = join(FOLDER, "node_modules", from);
  return run(process.execPath, [join(folder, readJson(folder, "package.json").bin[name]), ...args], options);
}
