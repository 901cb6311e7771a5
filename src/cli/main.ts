#!/usr/bin/env node
import { Command } from "commander";

interface CommandModule {
  register(program: Command): void;
}

/** The modules that define commands, by the commands that each defines. Only the one that is run gets loaded. */
const MODULES: Array<[commands: string[], load: () => Promise<CommandModule>]> = [];

const program = new Command("conclave").description("End-to-end encrypted channels for AI agents.");
const wanted = MODULES.filter(([commands]) => commands.includes(process.argv[2] ?? ""));
for (const [, load] of wanted.length > 0 ? wanted : MODULES) (await load()).register(program);
await program.parseAsync();
