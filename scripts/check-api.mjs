// Compares the library's exports and the command's flags with their reports in api/, and demands a doc comment on
// every public symbol. Usage: node scripts/check-api.mjs [--write]
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { requireTool } from "./check-tools.mjs";
import { entryPoints, privateBuild, ROOT, readJson, run, USERS_COMPILER_OPTIONS } from "./tools.mjs";

const build = privateBuild();
const problems = [];

/** One report for all entry points, each a namespace in it, so that the types which they share stand once. */
function libraryReport() {
  const { Extractor, ExtractorConfig } = requireTool("@microsoft/api-extractor");
  const all = join(build, "all.d.ts");
  const exported = entryPoints().map(({ specifier, file }) => {
    const name = specifier.split("/")[1] ?? "main";
    return `/** ${specifier} */\nimport * as ${name} from "${file}";\nexport { ${name} };\n`;
  });
  writeFileSync(all, exported.join(""));
  const silent = { default: { logLevel: "none" } };
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: join(build, "package.json"),
    configObject: {
      projectFolder: build,
      mainEntryPointFilePath: all,
      newlineKind: "lf",
      compiler: { overrideTsconfig: { compilerOptions: USERS_COMPILER_OPTIONS, files: [all] } },
      apiReport: {
        enabled: true,
        reportFileName: "all",
        reportFolder: build,
        reportTempFolder: join(build, "temp"),
        // A type that a signature uses binds us as much as one that is exported by name.
        includeForgottenExports: true,
      },
      messages: { tsdocMessageReporting: silent, extractorMessageReporting: silent },
    },
  });
  const messageCallback = (message) => {
    message.handled = true;
    if (message.logLevel === "error") problems.push(message.formatMessageWithLocation(build));
  };
  Extractor.invoke(config, { localBuild: true, messageCallback });
  const report = readFileSync(join(build, "all.api.md"), "utf8");
  for (const [, declaration] of report.matchAll(/\(undocumented\)\n\s*(.*)/g)) {
    problems.push(`No doc comment on: ${declaration}`);
  }
  return report;
}

/** The usage and the flags of a command and of all below it, as its help gives them. */
function commandReport(words = []) {
  const main = join(build, readJson(ROOT, "package.json").bin.conclave);
  const help = run(process.execPath, [main, ...words, "--help"], { stdio: "pipe" });
  const terms = (section) => [...section.matchAll(/^ {2}(\S.*?)(?: {2}|$)/gm)].map((match) => match[1]);
  const flags = terms(help).filter((term) => term.startsWith("-") && !term.endsWith("--help"));
  const below = (help.match(/^\S.*ommands:\n(?:.+\n)*/gm) ?? []).flatMap(terms).map((term) => term.split(/[ |]/)[0]);
  return [
    [/^Usage: (.*)/m.exec(help)[1], ...flags.toSorted()].join("\n  "),
    ...below.filter((name) => name !== "help").map((name) => commandReport([...words, name])),
  ].join("\n\n");
}

for (const [name, report] of [
  ["library.md", libraryReport()],
  ["command.txt", `${commandReport()}\n`],
]) {
  const path = join(ROOT, "api", name);
  if (process.argv.includes("--write")) writeFileSync(path, report);
  else if (!existsSync(path) || readFileSync(path, "utf8") !== report) {
    problems.push(`api/${name} differs from the source. If the change breaks no user, run "npm run api".`);
  }
}

console.log(problems.join("\n") || "The exports and flags match their reports, and every public symbol is documented.");
process.exitCode = problems.length > 0 ? 1 : 0;
