import { spawnSync } from "node:child_process";
import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("..", import.meta.url));

export const readJson = (...path) => JSON.parse(readFileSync(join(...path), "utf8"));

/** Runs a command, by default with its output on stderr, and ends this process if it fails. Gives any piped stdout. */
export function run(command, args, options = {}) {
  const result = spawnSync(command, args, { cwd: ROOT, stdio: ["ignore", 2, 2], encoding: "utf8", ...options });
  if (result.status === 0) return result.stdout;
  const reason = result.error?.message ?? result.signal ?? `exit code ${result.status}`;
  console.error(`${result.stdout ?? ""}${result.stderr ?? ""}Failed (${reason}): ${command} ${args.join(" ")}`);
  process.exit(result.status ?? 1);
}

/** Goes through the npm that started this script, if one did: on Windows `npm` is no executable. */
export function npm(args, options) {
  const cli = process.env.npm_execpath;
  return cli?.endsWith("npm-cli.js") ? run(process.execPath, [cli, ...args], options) : run("npm", args, options);
}

export function tsc(args, options) {
  return run(process.execPath, [join(ROOT, "node_modules/typescript/bin/tsc"), ...args], options);
}

/** Compiles a copy of the package under .tmp/, which lasts until this process ends, and leaves dist/ alone. */
export function privateBuild() {
  mkdirSync(join(ROOT, ".tmp"), { recursive: true });
  const folder = mkdtempSync(join(ROOT, ".tmp", "build-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  tsc(["--noCheck", "--outDir", join(folder, "dist")]);
  copyFileSync(join(ROOT, "package.json"), join(folder, "package.json"));
  return folder;
}
