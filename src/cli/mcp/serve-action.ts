import { hex, utf8 } from "../../core/bytes.js";
import { sha256 } from "../../core/crypto.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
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
import { withCure } from "../failure.js";
import { homeOf, readSettings } from "../home.js";
import { note, print, warn } from "../output.js";
import { exposeServer } from "./expose.js";
import { servedToken } from "./served-token.js";
import { targetOf, type UpstreamOptions } from "./upstream-options.js";

export type ServeOptions = AgentCommandOptions &
  UpstreamOptions & {
    service: string;
    allow?: string[];
    allowTool?: string[];
    denyTool?: string[];
    maxCallers: number;
    idleTimeout: number;
    ttl: number;
    newToken?: boolean;
  };

/** An empty list must not pass for no list, which would allow everything. */
function patterns(given: string[] = [], flag: string): string[] {
  const all = given.flatMap((list) => list.split(",")).map((pattern) => pattern.trim());
  if (all.includes("")) throw new ConclaveError("invalid_argument", `${flag} was given an empty name. Fill it in.`);
  return all;
}

export async function serve(command: string[], options: ServeOptions): Promise<void> {
  const target = targetOf(command, options);
  const tools = { allow: patterns(options.allowTool, "--allow-tool"), deny: patterns(options.denyTool, "--deny-tool") };
  const allow = options.allow && patterns(options.allow, "--allow");
  const { service } = options;
  const signal = stopSignal();

  // A token must not come to open another server than the one that it was made for, unless --name says that they are one.
  const subject = [givenName(options), service, ...(options.name === undefined ? target.identity : [])];
  const key = hex(sha256(utf8(JSON.stringify(subject)))).slice(0, 24);
  const store = { sub: `mcp-${key}` };
  const agent = await openAgent(options, { store, defaultName: `local/mcp/${target.label}` }).catch(
    (error: unknown) => {
      throw hasCode(error, "locked") ? withCure(error, "To serve it twice, give each a --name of its own.") : error;
    },
  );
  const listener = await agent.listen({ service, signal, ...(allow && { allow }) });
  const folder = folderOf(homeOf(options), store) as string;
  const token = await servedToken(listener, {
    folder,
    passphrase: passphraseOf(options),
    issuer: [agent.id, agent.name, readSettings(folder).relay],
    ttlSeconds: options.ttl,
    replace: options.newToken === true,
    signal,
  });

  const exposed = exposeServer(listener, {
    upstream: target.upstream,
    tools,
    maxCallers: options.maxCallers,
    idleMs: options.idleTimeout * 1000,
    onWarning: (warning) => warn(warning.message),
    onCaller: ({ name, verified }, ended) =>
      note(`${name}${verified ? "" : " (unverified)"} ${ended ? `is gone. ${ended}` : "has connected."}`),
  });
  atExit(() => exposed.close());

  // In the environment the token is hidden from other users' process lists.
  const client = { command: "conclave", args: ["mcp", "connect"], env: { CONCLAVE_TOKEN: token } };
  const configuration = { mcpServers: { [agent.name.split("/")[2] as string]: client } };
  print({ token }, `${token}\n\n${JSON.stringify(configuration, null, 2)}`);
  const until = new Date(parseToken(token).expiresAt).toISOString().slice(0, 16).replace("T", " ");
  note(`Serving as ${agent.name}. Whoever has the token can use this server until ${until} UTC.`);
  await untilStopped();
}
