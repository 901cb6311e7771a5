// Writes the codecs in src/ from the schemas in proto/.
import { execFileSync } from "node:child_process";
import { join } from "node:path";

const SCHEMAS = [
  { from: "proto/conclave/v1", to: "src/core/generated", options: [] },
  { from: "proto/slim", to: "src/slim/generated", options: ["forceLong=bigint", "removeEnumPrefix=true"] },
];

const COMMON = [
  "importSuffix=.js",
  "oneof=unions-value",
  "useOptionals=messages",
  "outputJsonMethods=false",
  "outputPartialMethods=false",
  "outputServices=false",
  "exportCommonSymbols=false",
  "unrecognizedEnum=false",
  "annotateFilesWithVersion=false",
];

const bin = (name) => join("node_modules", ".bin", name);

for (const { from, to, options } of SCHEMAS) {
  const plugins = [{ local: bin("protoc-gen-ts_proto"), out: to, opt: [...COMMON, ...options] }];
  execFileSync(bin("buf"), ["generate", from, "--template", JSON.stringify({ version: "v2", plugins })], {
    stdio: "inherit",
  });
}
