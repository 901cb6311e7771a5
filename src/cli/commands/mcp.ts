import type { Command } from "commander";
import { parseCount, parseSeconds } from "../arguments.js";
import { parsePort } from "../local-server.js";
import { addExamples } from "../output.js";
import { addCallingOptions, addServingOptions, collect, duration } from "../service/flags.js";
import { registerInbox } from "./mcp-inbox.js";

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
    .option("--max-callers <count>", "refuse callers past this many", parseCount, 64)
    .addOption(
      duration("--idle-timeout <duration>", "stop the server of a silent caller; 0 for never", "1h", parseSeconds),
    )
    .action(async (words, options) => (await import("../mcp/serve-action.js")).serve(words, options));
  addExamples(
    addServingOptions(command, "365d"),
    "conclave mcp serve -- npx -y @modelcontextprotocol/server-everything",
    "conclave mcp serve --url http://127.0.0.1:3000/mcp --deny-tool 'delete_*'",
  );
}

function addConnect(mcp: Command): void {
  const command = mcp
    .command("connect")
    .description("be a local MCP server that stands for a remote one")
    .argument("[token-or-name]", 'what "conclave mcp serve" printed, or its proven name')
    .option("--http <port>", "serve Streamable HTTP at http://127.0.0.1:PORT/mcp instead of stdio", parsePort)
    .action(async (target, options) => (await import("../mcp/connect-action.js")).connect(target, options));
  addExamples(
    addCallingOptions(command),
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
