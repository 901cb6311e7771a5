// Fails on a file, export or dependency that nothing uses, and on a dependency of users that only tests need.
import { runTool } from "./check-tools.mjs";

const flags = ["--config", ".ci/tools/knip.jsonc", "--no-progress"];
runTool("knip", "knip", flags);
runTool("knip", "knip", [...flags, "--production", "--include", "files,dependencies"]);
console.log("No file, export or dependency is unused.");
