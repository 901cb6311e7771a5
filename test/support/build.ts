import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";

/** Builds a copy of the package for this run alone, so that child processes never load a half-written `dist/`. */
export default function setup() {
  mkdirSync(".tmp", { recursive: true });
  const root = mkdtempSync(join(process.cwd(), ".tmp", "package-"));
  const tsc = join("node_modules", "typescript", "bin", "tsc");
  execFileSync(process.execPath, [tsc, "--noCheck", "--declaration", "false", "--outDir", join(root, "dist")]);
  for (const path of ["package.json", "proto", "examples", "test/programs"]) {
    if (existsSync(path)) cpSync(path, join(root, path), { recursive: true });
  }
  process.env.CONCLAVE_TEST_PACKAGE = root;
  return () => rmSync(root, { recursive: true, force: true });
}
