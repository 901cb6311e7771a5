// Opens a store and writes numbered pairs of entries until it is stopped or refused.
import { openStore } from "../../dist/store/open.js";

const [dataDir, count, bytes] = process.argv.slice(2);
// Past a file size limit, a write should fail as it does on a full disk rather than end the process.
process.on("SIGXFSZ", () => {});
let written = 0;
try {
  const store = await openStore({ dataDir });
  while (written < Number(count)) {
    const value = Buffer.alloc(Number(bytes), written);
    store.write([
      [`a/${written}`, value],
      [`b/${written}`, value],
    ]);
    console.log(`written ${++written}`);
    await new Promise(setImmediate);
  }
} catch (error) {
  console.log(JSON.stringify({ code: error.code, message: error.message, written }));
}
process.stdin.resume();
