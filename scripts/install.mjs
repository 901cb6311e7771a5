// Installs the dependencies if any is missing or out of date, and applies patches/.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { npm, ROOT, readJson, run } from "./tools.mjs";

const { dependencies, devDependencies } = readJson(ROOT, "package.json");
const { packages } = readJson(ROOT, "package-lock.json");

function isInstalled(name) {
  const folder = `node_modules/${name}`;
  const manifest = join(ROOT, folder, "package.json");
  return existsSync(manifest) && readJson(manifest).version === packages[folder]?.version;
}

if (!Object.keys({ ...dependencies, ...devDependencies }).every(isInstalled)) {
  console.error("Installing dependencies...");
  // An outer npm hands its own flags down through the environment, so each that matters is spelled out.
  const here = [`--prefix=${ROOT}`, "--global=false", "--dry-run=false", "--json=false"];
  npm(["install", "--no-save", "--prefer-offline", "--ignore-scripts", "--include=dev", "--include=optional", ...here]);
}

run(process.execPath, ["node_modules/patch-package/index.js", "--error-on-fail"], { stdio: "pipe" });
