import { spawnSync } from "node:child_process";
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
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

/** Installs the dependencies of the package in `folder`, if any is missing or differs from its lock file. */
export function installMissing(folder) {
  const { dependencies, devDependencies } = readJson(folder, "package.json");
  const { packages } = readJson(folder, "package-lock.json");
  const isInstalled = (name) => {
    const manifest = join(folder, "node_modules", name, "package.json");
    return existsSync(manifest) && readJson(manifest).version === packages[`node_modules/${name}`]?.version;
  };
  if (Object.keys({ ...dependencies, ...devDependencies }).every(isInstalled)) return;
  console.error("Installing dependencies...");
  // An outer npm hands its own flags down through the environment, so each that matters is spelled out.
  const here = [`--prefix=${folder}`, "--global=false", "--dry-run=false", "--json=false"];
  npm(["install", "--no-save", "--prefer-offline", "--ignore-scripts", "--include=dev", "--include=optional", ...here]);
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

/** What a user can import, each with its file in the package. */
export function entryPoints() {
  const { name, exports } = readJson(ROOT, "package.json");
  return Object.entries(exports)
    .filter(([path]) => !path.endsWith(".json"))
    .map(([path, file]) => ({ specifier: name + path.slice(1), file }));
}

/** The settings of a strict project that uses the package. */
export const USERS_COMPILER_OPTIONS = {
  strict: true,
  module: "nodenext",
  target: "es2022",
  types: ["node"],
  noEmit: true,
  skipLibCheck: true,
};
