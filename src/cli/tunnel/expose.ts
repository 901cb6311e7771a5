import { ConclaveError } from "../../core/errors.js";
import { serveHttp } from "../../http/index.js";
import { atExit, untilStopped } from "../lifetime.js";
import { print, warn } from "../output.js";
import { type ServingOptions, startServing } from "../service/serving.js";

export async function expose(address: string, options: ServingOptions): Promise<void> {
  if (!/^https?:\/\//i.test(address) || !URL.canParse(address)) {
    throw new ConclaveError("invalid_argument", "Give the server's whole URL, such as http://127.0.0.1:8000.");
  }
  const url = new URL(address);
  const serving = await startServing(options, { kind: "http", label: "server", identity: [url.href] });
  const served = serveHttp(serving.listener, url, { onWarning: ({ message }) => warn(message) });
  atExit(() => served.close());
  print({ token: serving.token }, serving.token);
  serving.announce(url.origin);
  await untilStopped();
}
