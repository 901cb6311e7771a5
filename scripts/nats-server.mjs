// Finds a nats-server for tests and benchmarks. Run as a program, it prints the path or fails.
import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { ROOT } from "./tools.mjs";

export const HOW_TO_INSTALL =
  "No nats-server was found. Install version 2.9 or later (`brew install nats-server`, `apt install nats-server`, or " +
  "a release from nats.io), and put it on PATH or name it in NATS_SERVER.";

const FETCHED = join(ROOT, ".tmp", "nats-server");

const succeeds = (command, args, cwd) =>
  spawnSync(command, args, { cwd, stdio: "ignore", timeout: 90_000 }).status === 0;

/** Unpacks Debian's package into .tmp/. It needs no root and changes nothing outside that folder. */
function fetchFromApt() {
  mkdirSync(join(ROOT, ".tmp"), { recursive: true });
  const work = mkdtempSync(`${FETCHED}-`);
  try {
    for (const folder of ["lists/partial", "cache/archives/partial"])
      mkdirSync(join(work, folder), { recursive: true });
    const options = [`Dir::State::Lists=${work}/lists`, `Dir::Cache=${work}/cache`, "Debug::NoLocking=1"];
    const apt = (...args) => succeeds("apt-get", [...options.flatMap((option) => ["-o", option]), ...args], work);
    // One unreachable source fails the update, yet another may have the package.
    apt("update");
    if (!apt("download", "nats-server")) return;
    const archive = readdirSync(work).find((name) => name.endsWith(".deb"));
    if (!succeeds("dpkg", ["-x", archive, "files"], work)) return;
    const binary = ["sbin", "bin"].map((folder) => join(work, "files/usr", folder, "nats-server")).find(existsSync);
    if (binary) renameSync(binary, FETCHED);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

/** The command from NATS_SERVER, PATH or apt, in that order, or `undefined`. */
export function findNatsServer() {
  const works = (command) => succeeds(command, ["--version"]);
  const named = process.env.NATS_SERVER;
  if (named && !works(named)) throw new Error(`NATS_SERVER is ${named}, which does not run.`);
  const found = named || ["nats-server", "/usr/sbin/nats-server", FETCHED].find(works);
  if (found) return found;
  fetchFromApt();
  return works(FETCHED) ? FETCHED : undefined;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const found = findNatsServer();
  if (found) console.log(found);
  else console.error(HOW_TO_INSTALL);
  process.exitCode = found ? 0 : 1;
}
