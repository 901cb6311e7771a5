// Conclave beside the official SLIM bindings, and Conclave alone. docs/performance.md gives the method.
//   npm run bench [-- ROW ...] [--systems peer,memory,durable,nats] [--rounds 5] [--seconds 1] [--json] [--chart FILE]
import { writeFileSync } from "node:fs";
import { cpus, loadavg } from "node:os";
import { parseArgs } from "node:util";
import { ALONE } from "./run/alone.mjs";
import { COMPARED, compare } from "./run/compared.mjs";
import { chart, tables } from "./run/report.mjs";
import { Stage } from "./run/workers.mjs";

const ROWS = [...Object.keys(COMPARED), ...Object.keys(ALONE)];
const SYSTEMS = ["peer", "memory", "durable", "nats"];
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    systems: { type: "string", default: SYSTEMS.join() },
    rounds: { type: "string", default: "5" },
    seconds: { type: "string", default: "1" },
    json: { type: "boolean" },
    chart: { type: "string" },
  },
});
const rows = positionals.length > 0 ? positionals : ROWS;
const [systems, rounds, seconds] = [values.systems.split(","), Number(values.rounds), Number(values.seconds)];
if (
  !rows.every((row) => ROWS.includes(row)) ||
  !systems.every((system) => SYSTEMS.includes(system)) ||
  !(rounds >= 1 && seconds > 0)
) {
  console.error(
    `Rows: ${ROWS.join(", ")}. Systems: ${SYSTEMS.join(", ")}. --rounds and --seconds are numbers above 0.`,
  );
  process.exit(2);
}

const machine = { node: process.version, cores: cpus().length, processor: cpus()[0].model, load: loadavg()[0] };
const results = { machine, compared: [], alone: [] };
for (const [index, row] of rows.entries()) {
  const progress = (text) => console.error(`[${index + 1}/${rows.length}] ${text}`);
  if (row in COMPARED) results.compared.push(await compare(COMPARED[row], { systems, rounds, seconds, progress }));
  else {
    progress(row);
    const stage = new Stage();
    results.alone.push(...(await ALONE[row](stage)));
    stage.close();
  }
}
if (values.chart) writeFileSync(values.chart, chart(results));
const heading = `Node ${machine.node}, ${machine.cores} cores of ${machine.processor}, load ${machine.load} at the start`;
console.log(values.json ? JSON.stringify(results) : `${heading}\n\n${tables(results)}`);
