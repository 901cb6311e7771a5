import { type Command, Option } from "commander";
import { addAgentOptions, addTokenOptions } from "../agent-options.js";
import { parseCount, parseSeconds } from "../arguments.js";
import { parsePort } from "../local-server.js";
import { addExamples, addJsonOption } from "../output.js";
import { registerInbox } from "./mcp-inbox.js";

function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

function duration(flags: string, description: string, byDefault: string): Option {
  return new Option(flags, description).argParser(parseSeconds).default(parseSeconds(byDefault), byDefault);
}

function addServe(mcp: Command): void {
  const command = mcp
    .command("serve")
    .description("expose an MCP server, and print the token that reaches it")
    .usage("[options] (-- COMMAND [ARGS...] | --url URL)")
    .argument("[command...]", "a stdio server, started once for each caller")
    .option("--url <url>", "a Streamable HTTP or SSE server instead")
    .option("--env <name[=value]>", "give the command a variable; repeatable", collect)
    .option("--header <name: value>", "send a header to --url; repeatable", collect)
    .option("--header-env <name=variable>", "the same, with its value from the environment", collect)
    .option("--allow-tool <pattern>", "offer only these tools; * matches anything; repeatable", collect)
    .option("--deny-tool <pattern>", "hide and refuse these tools; repeatable", collect)
    .option("--allow <pattern>", "admit only these callers: acme/team/* or group:ops; repeatable", collect)
    .option("--service <name>", "the service to listen as", "default")
    .option("--max-callers <count>", "refuse callers past this many", parseCount, 64)
    .addOption(duration("--idle-timeout <duration>", "stop the server of a silent caller; 0 for never", "1h"))
    .addOption(duration("--ttl <duration>", "how long the token lasts", "365d"))
    .option("--new-token", "revoke this server's tokens, and print a new one")
    .action(async (words, options) => (await import("../mcp/serve-action.js")).serve(words, options));
  addExamples(
    addAgentOptions(addJsonOption(command)),
    "conclave mcp serve -- npx -y @modelcontextprotocol/server-filesystem ~/notes",
    "conclave mcp serve --url http://127.0.0.1:3000/mcp --deny-tool 'delete_*'",
  );
}

function addConnect(mcp: Command): void {
  const command = mcp
    .command("connect")
    .description("be a local MCP server that stands for a remote one")
    .argument("[token-or-name]", 'what "conclave mcp serve" printed, or its proven name')
    .option("--http <port>", "serve Streamable HTTP at http://127.0.0.1:PORT/mcp instead of stdio", parsePort)
    .option("--service <name>", "the service to dial, with a name")
    .addOption(duration("--timeout <duration>", "how long to wait for the serving side", "30s"))
    .action(async (target, options) => (await import("../mcp/connect-action.js")).connect(target, options));
  addExamples(
    addAgentOptions(addJsonOption(addTokenOptions(command))),
    "conclave mcp connect --token-file notes.token",
    "conclave mcp connect --http 3000 cnv_...",
  );
}

export function register(program: Command): void {
  const mcp = program.command("mcp").description("carry MCP between machines");
  addServe(mcp);
  addConnect(mcp);
  registerInbox(mcp);
}
