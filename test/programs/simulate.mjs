// Runs simulations, and prints one line of JSON with their totals.
//   simulate.mjs MODE FIRST_SEED COUNT [--trace]     MODE: plain, faults or disasters
//   simulate.mjs crashes SEED STRIDE                 one history, with a crash at every STRIDE-th storage step
import { simulate } from "./simulation/world.mjs";

const [mode, first, count] = [process.argv[2], Number(process.argv[3]), Number(process.argv[4])];
const totals = { runs: 0, resolved: 0, crashes: 0, gaps: 0, failures: [], digest: "" };

async function run(seed, options) {
  const { failure, trace, digest, writes, ...counts } = await simulate(seed, options);
  for (const [name, value] of Object.entries({ ...counts, runs: 1 })) totals[name] += value;
  totals.digest = digest;
  if (failure) totals.failures.push({ seed, ...options, error: failure.message.slice(0, 400) });
  if (process.argv.includes("--trace")) console.error(trace.join("\n"), "\n", failure ?? "");
  return writes;
}

if (mode === "crashes") {
  const options = { mode: "plain", steps: 25 };
  const writes = await run(first, { ...options, crashAt: -2 });
  for (let crashAt = 0; crashAt < 2 * writes; crashAt += count) await run(first, { ...options, crashAt });
} else {
  for (let seed = first; seed < first + count; seed++) await run(seed, { mode });
}
console.log(JSON.stringify(totals));
process.exitCode = totals.failures.length > 0 ? 1 : 0;
