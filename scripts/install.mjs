// Installs the dependencies if any is missing or out of date, and applies patches/.
import { installMissing, ROOT, run } from "./tools.mjs";

installMissing(ROOT);
run(process.execPath, ["node_modules/patch-package/index.js", "--error-on-fail"], { stdio: "pipe" });
