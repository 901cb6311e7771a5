import { atExit, untilStopped } from "../lifetime.js";
import { note, print, warn } from "../output.js";
import { patternsOf, type ServingOptions, startServing } from "../service/serving.js";
import { exposeServer } from "./expose.js";
import { targetOf, type UpstreamOptions } from "./upstream-options.js";

type ServeOptions = ServingOptions &
  UpstreamOptions & { allowTool?: string[]; denyTool?: string[]; maxCallers: number; idleTimeout: number };

export async function serve(command: string[], options: ServeOptions): Promise<void> {
  const { label, identity, upstream } = targetOf(command, options);
  const { allowTool = [], denyTool = [] } = options;
  const tools = { allow: patternsOf(allowTool, "--allow-tool"), deny: patternsOf(denyTool, "--deny-tool") };
  const serving = await startServing(options, { kind: "mcp", label, identity });
  const exposed = exposeServer(serving.listener, {
    upstream,
    tools,
    maxCallers: options.maxCallers,
    idleMs: options.idleTimeout * 1000,
    onWarning: (warning) => warn(warning.message),
    onCaller: ({ name, verified }, ended) =>
      note(`${name}${verified ? "" : " (unverified)"} ${ended ? `is gone. ${ended}` : "has connected."}`),
  });
  atExit(() => exposed.close());

  // In the environment the token is hidden from other users' process lists.
  const { token } = serving;
  const client = { command: "conclave", args: ["mcp", "connect"], env: { CONCLAVE_TOKEN: token } };
  const configuration = { mcpServers: { [serving.name.split("/")[2] as string]: client } };
  print({ token }, `${token}\n\n${JSON.stringify(configuration, null, 2)}`);
  serving.announce("this server");
  await untilStopped();
}
