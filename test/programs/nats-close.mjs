// Connects, and at the first line of input closes with 100 large appends in flight. It must then exit by itself.
import { once } from "node:events";
import { connect } from "../../dist/transport/connect.js";

const [url] = process.argv.slice(2);
const log = await connect(url, { timeoutMs: 60_000 });
console.log("connected");
await once(process.stdin, "data");
process.stdin.destroy();
const calls = Array.from({ length: 100 }, (_, n) => log.append(`${n}`.padStart(32, "0"), [Buffer.alloc(400_000)]));
const outcomes = Promise.allSettled([...calls, connect(url, { timeoutMs: 300 })]);
await new Promise(setImmediate);
await log.close();
console.log([...new Set((await outcomes).map(({ reason }) => reason?.code))].join(" "));
