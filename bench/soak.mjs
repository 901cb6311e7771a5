// The long form of the simulation and of the test that kills processes.
//   npm run soak [-- --seeds 2000 --kills 200]
import { execFile } from "node:child_process";
import { availableParallelism } from "node:os";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";

const { values } = parseArgs({
  options: { seeds: { type: "string", default: "2000" }, kills: { type: "string", default: "200" } },
});
const CHUNK = 50;
const TIMEOUT_MS = 30 * 60_000;

function run(program, ...args) {
  const path = fileURLToPath(new URL(`../test/programs/${program}`, import.meta.url));
  return new Promise((resolve, reject) => {
    execFile(process.execPath, [path, ...args.map(String)], { timeout: TIMEOUT_MS }, (error, stdout) => {
      if (error) process.exitCode = 1;
      if (stdout === "") reject(error);
      else resolve(JSON.parse(stdout));
    });
  });
}

// Each job is the arguments of one run of simulate.mjs. "crashes" stops one history before and after each write.
const jobs = Object.entries({ plain: 0.1, faults: 0.5, disasters: 0.4 }).flatMap(([mode, share]) => {
  const count = Math.round(values.seeds * share);
  const firsts = Array.from({ length: Math.ceil(count / CHUNK) }, (_, index) => index * CHUNK);
  return firsts.map((first) => [mode, first, Math.min(CHUNK, count - first)]);
});
if (jobs.length > 0) jobs.unshift(["crashes", 1, 1]);

const totals = {};
async function work() {
  for (let job = jobs.shift(); job; job = jobs.shift()) {
    const { failures, digest: _, ...counts } = await run("simulate.mjs", ...job);
    totals[job[0]] ??= {};
    for (const [name, value] of Object.entries({ ...counts, failures: failures.length })) {
      totals[job[0]][name] = (totals[job[0]][name] ?? 0) + value;
    }
    for (const failure of failures) console.error("FAILED", JSON.stringify(failure));
    console.error(`${job.join(" ")}: done, ${jobs.length} to start`);
  }
}

await Promise.all(Array.from({ length: availableParallelism() }, work));
console.table(totals);
if (values.kills > 0) console.table([await run("kills.mjs", values.kills)]);
console.log(
  process.exitCode
    ? "A promise was broken. Replay a seed: node test/programs/simulate.mjs MODE SEED 1 --trace"
    : "All promises held.",
);
