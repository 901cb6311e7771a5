// `conclave expose` and `conclave forward`: the two ends of a tunnel for any HTTP server.
import { type Command, Option } from "commander";
import { addAgentOptions, addTokenOptions } from "../agent-options.js";
import { parseSeconds } from "../arguments.js";
import { addToList } from "../identity-options.js";
import { parsePort } from "../local-server.js";
import { addExamples, addJsonOption } from "../output.js";

export function register(program: Command): void {
  const expose = program
    .command("expose")
    .description("put an HTTP server behind the encrypted tunnel, and print the token that reaches it")
    .argument("<url>", "the server; no other origin can be reached")
    .option("--allow <patterns>", "admit only these callers: acme/team/* or group:ops; repeatable", addToList)
    .option("--service <name>", "the service to listen as", "default")
    .addOption(
      new Option("--ttl <duration>", "how long the token lasts").argParser(parseSeconds).default(30 * 86_400, "30d"),
    )
    .option("--new-token", "revoke this server's tokens, and print a new one")
    .action(async (url, options) => (await import("../tunnel/expose.js")).expose(url, options));
  addExamples(addAgentOptions(addJsonOption(expose)), "conclave expose http://127.0.0.1:8000 > service.token");

  const forward = program
    .command("forward")
    .description("serve on a local port what another agent exposes")
    .argument("[token-or-name]", 'what "conclave expose" printed, or its proven name')
    .option("--port <port>", "the port on 127.0.0.1; 0 picks a free one", parsePort, 0)
    .option("--service <name>", "the service to dial, with a name")
    .addOption(
      new Option("--timeout <duration>", "how long a dial may take").argParser(parseSeconds).default(30, "30s"),
    )
    .action(async (target, options) => (await import("../tunnel/forward.js")).forward(target, options));
  addExamples(
    addAgentOptions(addJsonOption(addTokenOptions(forward))),
    "conclave forward --token-file service.token --port 8000",
  );
}
