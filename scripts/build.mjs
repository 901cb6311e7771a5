// Compiles src/ into a fresh dist/, so that no file of a deleted module is ever packed.
import { chmodSync, rmSync } from "node:fs";
import { join } from "node:path";
import "./install.mjs";
import { ROOT, readJson, tsc } from "./tools.mjs";

rmSync(join(ROOT, "dist"), { recursive: true, force: true });
tsc([]);
chmodSync(join(ROOT, readJson(ROOT, "package.json").bin.conclave), 0o755);
