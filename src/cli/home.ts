// The home folder: where it is, and the settings that it remembers.
import { existsSync, linkSync, mkdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { ConclaveError } from "../core/errors.js";
import { readTextFile } from "../core/files.js";
import { quoted } from "../core/text.js";

const VERSION = 1;

/** What a folder remembers. It holds paths to secrets, never the secrets. */
export interface Settings {
  name?: string;
  id?: string;
  relay?: string;
  /** The address came from a token, so nobody has chosen to trust it with credentials. */
  relayFromToken?: boolean;
  /** The agent is in channels, which ties it to its relay. */
  hasChannels?: boolean;
  /** The credential options that were given for `relay`. */
  credentials?: Record<string, unknown>;
  /** The identity options that were given. */
  identity?: Record<string, unknown>;
  /** Names were proven and checked with `$CONCLAVE_SECRET`. */
  needsSecret?: boolean;
}

const FIELD_TYPES: Record<keyof Settings, string> = {
  name: "string",
  id: "string",
  relay: "string",
  relayFromToken: "boolean",
  hasChannels: "boolean",
  credentials: "object",
  identity: "object",
  needsSecret: "boolean",
};

function defaultHome(): string {
  const { LOCALAPPDATA, XDG_DATA_HOME } = process.env;
  if (process.platform === "win32") return join(LOCALAPPDATA || join(homedir(), "AppData", "Local"), "conclave");
  if (process.platform === "darwin") return join(homedir(), "Library", "Application Support", "conclave");
  return join(XDG_DATA_HOME?.startsWith("/") ? XDG_DATA_HOME : join(homedir(), ".local", "share"), "conclave");
}

/** No shell expands the tilde in an MCP client's configuration. */
export function withoutTilde(path: string): string {
  return path.replace(/^~(?=$|[/\\])/, homedir);
}

/** The absolute path of the home folder, which need not exist yet. */
export function homeOf(options: { home?: string }): string {
  const given = options.home || process.env.CONCLAVE_HOME;
  return given ? resolve(withoutTilde(given)) : defaultHome();
}

/** Runs a file operation under the home folder, and explains its failure. */
export function inFolder<T>(folder: string, work: () => T): T {
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    return work();
  } catch (cause) {
    if (cause instanceof ConclaveError) throw cause;
    const reason = (cause as NodeJS.ErrnoException).code ?? "unknown error";
    const message = `The folder ${quoted(folder, 300)} cannot be written (${reason}). Check its owner and the free space.`;
    throw new ConclaveError("storage", message, { cause });
  }
}

/** An object holds options, whose values are text or a switch. */
function fits(value: unknown, type: string): boolean {
  if (typeof value !== type || value === null) return false;
  return type !== "object" || Object.values(value as object).every((each) => /^(string|boolean)$/.test(typeof each));
}

export function readSettings(folder: string): Settings {
  const path = join(folder, "settings.json");
  if (!existsSync(path)) return {};
  const text = readTextFile(path, "settings file");
  const damaged = (flaw: string): ConclaveError =>
    new ConclaveError(
      "storage",
      `${quoted(path, 300)} ${flaw}. Mend it, or delete it and give --name, --relay and the identity options again.`,
    );
  let stored: Record<string, unknown>;
  try {
    stored = { ...JSON.parse(text) };
  } catch {
    throw damaged("is not JSON");
  }
  const { version, ...settings } = stored;
  if (typeof version !== "number") throw damaged("has no version");
  if (version > VERSION) {
    throw new ConclaveError(
      "unsupported_version",
      `A newer Conclave wrote ${quoted(path, 300)}. Upgrade agent-conclave.`,
    );
  }
  for (const [field, type] of Object.entries(FIELD_TYPES)) {
    if (field in settings && !fits(settings[field], type)) throw damaged(`has no valid "${field}"`);
  }
  return settings;
}

/** Records the name of a new folder's agent, unless another command has just done so. Gives the name that stands. */
export function claimName(folder: string, name: string): string {
  const path = join(folder, "settings.json");
  const draft = `${path}.${process.pid}`;
  inFolder(folder, () => {
    writeFileSync(draft, JSON.stringify({ version: VERSION, name }), { mode: 0o600, flush: true });
    try {
      // Unlike a rename, a link replaces nothing.
      linkSync(draft, path);
    } catch {
      if (!existsSync(path)) renameSync(draft, path);
    }
    rmSync(draft, { force: true });
  });
  return readSettings(folder).name ?? name;
}

/** Only the process that holds the folder's store may call this. */
export function writeSettings(folder: string, settings: Settings): void {
  const path = join(folder, "settings.json");
  const text = `${JSON.stringify({ version: VERSION, ...settings }, null, 2)}\n`;
  if (existsSync(path) && readTextFile(path, "settings file") === text) return;
  inFolder(folder, () => {
    writeFileSync(`${path}.new`, text, { mode: 0o600, flush: true });
    renameSync(`${path}.new`, path);
  });
}
