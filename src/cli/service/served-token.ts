// A listener keeps only the public half of its tokens, so the command keeps them too, to print the same one again.
import { randomBytes, scryptSync } from "node:crypto";
import { existsSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { utf8, view } from "../../core/bytes.js";
import { box, unbox } from "../../core/crypto.js";
import { ConclaveError } from "../../core/errors.js";
import { readTextFile } from "../../core/files.js";
import { quoted } from "../../core/text.js";
import { type Agent, type Listener, parseToken } from "../../index.js";
import { type AgentCommandOptions, folderOf, passphraseOf } from "../agent-options.js";
import { homeOf, inFolder, readSettings } from "../home.js";
import { stopSignal } from "../lifetime.js";

const VERSION = 1;
const SCRYPT = { N: 2 ** 17, r: 8, p: 1, maxmem: 256 * 1024 * 1024 };

interface Issued {
  token: string;
  /** All that the token was made from. If any of it changes, so must the token. */
  terms: string;
}

function read(path: string, passphrase: string | undefined): Issued[] {
  if (!existsSync(path)) return [];
  const text = readTextFile(path, "token list");
  try {
    const { version, salt, sealed, issued } = JSON.parse(text);
    if (version > VERSION) {
      throw new ConclaveError("unsupported_version", `A newer Conclave wrote ${quoted(path, 300)}. Upgrade it.`);
    }
    const open = (): Uint8Array | undefined =>
      unbox(scryptSync(passphrase ?? "", salt, 32, SCRYPT), Buffer.from(sealed, "base64"));
    const all: Issued[] = sealed ? JSON.parse(view(open() as Uint8Array).toString()) : issued;
    return all.filter(({ token }) => remainingMs(token) > 0);
  } catch (error) {
    if (error instanceof ConclaveError && error.code === "unsupported_version") throw error;
    const cure = "Delete its folder to start afresh, which ends the server's tokens.";
    throw new ConclaveError("storage", `${quoted(path, 300)} is damaged. ${cure}`);
  }
}

function write(path: string, issued: Issued[], passphrase: string | undefined): void {
  const salt = randomBytes(16).toString("hex");
  const seal = (secret: string): string =>
    view(box(scryptSync(secret, salt, 32, SCRYPT), utf8(JSON.stringify(issued)))).toString("base64");
  const content = passphrase ? { salt, sealed: seal(passphrase) } : { issued };
  writeFileSync(`${path}.new`, JSON.stringify({ version: VERSION, ...content }), { mode: 0o600, flush: true });
  renameSync(`${path}.new`, path);
}

function remainingMs(token: string): number {
  return new Date(parseToken(token).expiresAt).getTime() - Date.now();
}

/**
 * The token that was printed last time, unless its terms have changed or nine tenths of its life are over.
 * `newToken` revokes every earlier one.
 */
export async function servedToken(
  { agent, listener, store }: { agent: Agent; listener: Listener; store: { sub: string } },
  options: AgentCommandOptions & { newToken?: boolean },
  ttlSeconds: number,
): Promise<string> {
  const folder = folderOf(homeOf(options), store) as string;
  const path = join(folder, "tokens.json");
  const passphrase = passphraseOf(options);
  const signal = stopSignal();
  const terms = JSON.stringify([agent.id, agent.name, readSettings(folder).relay, ttlSeconds]);
  const issued = read(path, passphrase);
  if (options.newToken) for (const { token } of issued.splice(0)) await listener.revoke(token, { signal });
  const usable = issued.findLast((each) => each.terms === terms && remainingMs(each.token) > ttlSeconds * 100);
  if (usable) return usable.token;
  const token = await listener.invite({ ttlSeconds, signal });
  inFolder(folder, () => write(path, [...issued, { token, terms }], passphrase));
  return token;
}
