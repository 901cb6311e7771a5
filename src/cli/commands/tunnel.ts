// `conclave expose` and `conclave forward`: the two ends of a tunnel for any HTTP server.
import type { Command } from "commander";
import { parsePort } from "../local-server.js";
import { addExamples } from "../output.js";
import { addCallingOptions, addServingOptions } from "../service/flags.js";

export function register(program: Command): void {
  const expose = program
    .command("expose")
    .description("put an HTTP server behind the encrypted tunnel, and print the token that reaches it")
    .argument("<url>", "the server; no other origin can be reached")
    .action(async (url, options) => (await import("../tunnel/expose.js")).expose(url, options));
  addExamples(addServingOptions(expose, "30d"), "conclave expose http://127.0.0.1:8000 > service.token");

  const forward = program
    .command("forward")
    .description("serve on a local port what another agent exposes")
    .argument("[token-or-name]", 'what "conclave expose" printed, or its proven name')
    .option("--port <port>", "the port on 127.0.0.1; 0 picks a free one", parsePort, 0)
    .action(async (target, options) => (await import("../tunnel/forward.js")).forward(target, options));
  addExamples(addCallingOptions(forward), "conclave forward --token-file service.token --port 8001");
}
