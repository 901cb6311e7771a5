// `conclave mcp inbox`: an MCP server through which any agent takes part in channels.
import type { Command } from "commander";
import type { AgentCommandOptions } from "../agent-options.js";
import { describeError } from "../failure.js";
import { homeOf, readSettings, withoutTilde } from "../home.js";
import { addHomeOptions, useHome } from "../home-command.js";
import { atExit, stop, untilStopped } from "../lifetime.js";
import { prepareFolder } from "../messages/saving.js";
import { addExamples, warn } from "../output.js";

async function inbox(
  options: AgentCommandOptions & { keepHistory?: boolean; save?: string },
  command: Command,
): Promise<void> {
  if (options.save !== undefined) prepareFolder(options.save);
  const stopped = untilStopped();
  const [{ Mailbox }, { serveInbox }] = await Promise.all([
    import("../inbox/mailbox.js"),
    import("../inbox/server.js"),
  ]);
  const home = useHome(options);
  const version = command.parent?.parent?.version() ?? "";
  const server = await serveInbox(new Mailbox(home, options), { version, searchable: options.keepHistory === true });
  atExit(() => server.close());
  process.stdin.once("end", () => stop(0));
  // A new home waits for its first call, since a token may yet name its relay.
  if (readSettings(homeOf(options)).hasChannels) home.open().catch((error) => warn(describeError(error).message));
  await stopped;
}

export function registerInbox(mcp: Command): void {
  const command = mcp
    .command("inbox")
    .description("a stdio MCP server with tools to join channels, and to send and read messages")
    .option("--keep-history", "store the messages that pass through, and offer a tool to search them")
    .option("--save <folder>", "write received files and overlong texts here", withoutTilde)
    .action(inbox);
  addExamples(addHomeOptions(command), "conclave mcp inbox --name acme/team/assistant --keep-history");
}
