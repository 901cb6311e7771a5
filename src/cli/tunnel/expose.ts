import { hex, utf8 } from "../../core/bytes.js";
import { sha256 } from "../../core/crypto.js";
import { ConclaveError } from "../../core/errors.js";
import { serveHttp } from "../../http/index.js";
import { parseToken } from "../../index.js";
import {
  type AgentCommandOptions,
  atExit,
  folderOf,
  givenName,
  openAgent,
  passphraseOf,
  stopSignal,
  untilStopped,
} from "../agent-options.js";
import { homeOf, readSettings } from "../home.js";
import { servedToken } from "../mcp/served-token.js";
import { note, print, warn } from "../output.js";

type ExposeOptions = AgentCommandOptions & { service: string; allow?: string[]; ttl: number; newToken?: boolean };

export async function expose(url: string, options: ExposeOptions): Promise<void> {
  if (!/^https?:\/\//i.test(url) || !URL.canParse(url)) {
    throw new ConclaveError("invalid_argument", "Give the server's whole URL, such as http://127.0.0.1:8000.");
  }
  const { service, allow } = options;
  if (allow?.length === 0) throw new ConclaveError("invalid_argument", "--allow was given no pattern. Fill it in.");
  const signal = stopSignal();
  // Each server has a key of its own, so a token cannot come to open another, unless --name says that they are one.
  const subject = [givenName(options), service, options.name === undefined && new URL(url).href];
  const store = { sub: `http-${hex(sha256(utf8(JSON.stringify(subject)))).slice(0, 24)}` };
  const agent = await openAgent(options, { store, defaultName: "local/http/server" });
  const listener = await agent.listen({ service, allow, signal });
  const served = serveHttp(listener, url, { onWarning: ({ message }) => warn(message) });
  atExit(() => served.close());

  const folder = folderOf(homeOf(options), store) as string;
  const token = await servedToken(listener, {
    folder,
    passphrase: passphraseOf(options),
    issuer: [agent.id, agent.name, readSettings(folder).relay],
    ttlSeconds: options.ttl,
    replace: options.newToken === true,
    signal,
  });
  print({ token }, token);
  const until = new Date(parseToken(token).expiresAt).toISOString();
  note(`Serving as ${agent.name}. Whoever has the token can reach ${new URL(url).origin} until ${until}.`);
  await untilStopped();
}
