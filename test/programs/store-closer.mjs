// Opens a store, closes it and opens it again, and says how the last two went.
import { openStore } from "../../dist/store/open.js";

const [dataDir] = process.argv.slice(2);
// Past a file size limit, a write should fail as it does on a full disk rather than end the process.
process.on("SIGXFSZ", () => {});
const failure = ({ code, message }) => `${code}: ${message}`;
const store = await openStore({ dataDir });
const closing = await Promise.resolve()
  .then(() => store.close())
  .then(() => "closed", failure);
const reopening = await openStore({ dataDir }).then(() => "opened", failure);
console.log(JSON.stringify({ closing, reopening }));
// An ordinary exit would have SQLite write once more, after the signal's handler has gone.
process.exit();
