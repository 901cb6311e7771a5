// `conclave ca`: an authority that works offline.
import { rmSync, writeFileSync } from "node:fs";
import type { Command } from "commander";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { createAuthority, createHolderKey, signCertificate } from "../../identity/issuing.js";
import { parseSeconds } from "../arguments.js";
import { addToList } from "../identity-options.js";
import { addExamples, addJsonOption, print } from "../output.js";

interface Limits {
  groups?: string[];
  ttl?: number;
}

/** Writes all of the files or none, and replaces none: a lost key cannot be made again. */
function createFiles(...files: Array<[path: string, text: string, mode: number]>): void {
  const created: string[] = [];
  for (const [path, text, mode] of files) {
    try {
      writeFileSync(path, text, { flag: "wx", mode });
      created.push(path);
    } catch (cause) {
      for (const each of created) rmSync(each, { force: true });
      const { code } = cause as NodeJS.ErrnoException;
      const file = quoted(path, 300);
      throw code === "EEXIST"
        ? new ConclaveError("invalid_argument", `${file} exists already. Move it away, or choose another name.`)
        : new ConclaveError("storage", `${file} cannot be written (${code}). Check its folder.`, { cause });
    }
  }
}

function init({ out, names, groups, ttl }: Limits & { out: string; names?: string[] }): void {
  const made = createAuthority({ names, groups, ttlSeconds: ttl && Math.ceil(ttl) });
  const [key, certificate] = [`${out}.key`, `${out}.crt`];
  createFiles([key, made.key, 0o600], [certificate, made.certificate, 0o644]);
  const { fingerprint, expiresAt } = made;
  print(
    { certificate, key, fingerprint, expiresAt },
    `Give ${certificate} to every agent, and keep ${key} offline.\n` +
      `Fingerprint: ${fingerprint}\nExpires: ${expiresAt.toISOString()}`,
  );
}

function keygen(prefix: string): void {
  const made = createHolderKey();
  const [key, publicKey] = [`${prefix}.key`, `${prefix}.pub`];
  createFiles([key, made.key, 0o600], [publicKey, made.publicKey, 0o644]);
  print({ key, publicKey }, `Send ${publicKey} to the authority, and keep ${key} secret.`);
}

function sign(
  publicKey: string,
  options: Limits & { name: string; ca: string; caKeyFile?: string; out?: string },
): void {
  const { name, groups, ttl, ca, caKeyFile, out = `${publicKey.replace(/\.pub$/, "")}.crt` } = options;
  const key = caKeyFile
    ? { file: caKeyFile }
    : process.env.CONCLAVE_CA_KEY || { file: `${ca.replace(/\.crt$/, "")}.key` };
  const { certificate, fingerprint, expiresAt } = signCertificate({
    authority: { certificate: { file: ca }, key },
    publicKey: { file: publicKey },
    name,
    groups,
    ttlSeconds: ttl && Math.ceil(ttl),
  });
  // The line above the armour is for whoever must find the fingerprint later, to put it on a blocklist.
  createFiles([out, `${name} ${fingerprint} until ${expiresAt.toISOString()}\n${certificate}`, 0o644]);
  print(
    { certificate: out, name, groups: groups ?? [], fingerprint, expiresAt },
    `Send ${out} to ${name}.\nFingerprint: ${fingerprint}\nExpires: ${expiresAt.toISOString()}`,
  );
}

export function register(program: Command): void {
  const ca = program.command("ca").description("run an offline authority that certifies names");
  const example = {
    init: 'conclave ca init --names "acme/*" --groups ops,dev',
    keygen: "conclave ca keygen alice",
    sign: "conclave ca sign alice.pub --name acme/team/alice --groups ops",
  };
  addExamples(ca, ...Object.values(example));

  addExamples(addJsonOption(ca.command("init")), example.init)
    .description("make an authority's certificate and key")
    .option("--names <patterns>", "the only names that it may sign, with commas between", addToList)
    .option("--groups <groups>", "the only groups that it may grant, with commas between", addToList)
    .option("--ttl <duration>", "how long it lasts (default: 1825d)", parseSeconds)
    .option("--out <prefix>", "writes PREFIX.crt and PREFIX.key", "ca")
    .action(init);

  addExamples(addJsonOption(ca.command("keygen")), example.keygen)
    .description("make a holder's key pair, on the holder's machine")
    .argument("<prefix>", "writes PREFIX.key and PREFIX.pub")
    .action(keygen);

  addExamples(addJsonOption(ca.command("sign")), example.sign)
    .description("certify that a public key holds a name")
    .argument("<public-key>", "the holder's .pub file")
    .requiredOption("--name <org/namespace/app>", "the holder's name")
    .option("--groups <groups>", "the holder's groups, with commas between", addToList)
    .option("--ttl <duration>", "how long it lasts (default: 365d, or until the authority expires)", parseSeconds)
    .option("--ca <path>", "the authority's certificate", "ca.crt")
    .option("--ca-key-file <path>", "its key (default: CONCLAVE_CA_KEY, else the .key beside the certificate)")
    .option("--out <path>", "where the certificate goes (default: the .crt beside the public key)")
    .action(sign);
}
