// Connects to argv[2], and on a line of input closes with 100 large appends in flight. It must then exit by itself.
import { once } from "node:events";
import { connect } from "../../dist/transport/connect.js";

const connection = await connect(process.argv[2], { timeoutMs: 60_000 });
console.log("connected");
await once(process.stdin, "data");
process.stdin.destroy();
const calls = Array.from({ length: 100 }, () =>
  connection.append("0".repeat(32), [new Uint8Array(256 * 1024)]).catch(({ code }) => code),
);
await new Promise((resolve) => setImmediate(resolve));
await connection.close();
console.log([...new Set(await Promise.all(calls))].join());
