// `conclave daemon --manager`.
import { resolve } from "node:path";
import { createSecureContext } from "node:tls";
import { type Command, Option } from "commander";
import { ignore } from "../../core/async.js";
import { quoted } from "../../core/text.js";
import { isLoopback } from "../../transport/address.js";
import { readSecretFile } from "../arguments.js";
import { untilStopped } from "../lifetime.js";
import { note, report } from "../output.js";
import type { ManagerSettings } from "./manager-server.js";
import type { Moderating } from "./manager-service.js";
import {
  addSlimOptions,
  discardMessages,
  hasSlimOptions,
  misuse,
  openSlimAgent,
  readPem,
  type SlimCommandOptions,
} from "./options.js";

export type ManagerOptions = SlimCommandOptions & {
  manager?: string;
  managerKeyFile?: string;
  managerTlsCert?: string;
  managerTlsKey?: string;
  managerInsecure?: boolean;
};

const MIN_KEY_LENGTH = 32;
/** The shortest limit among systems. Node would cut a longer path short without a word. */
const MAX_SOCKET_PATH_BYTES = 103;

export function addManagerOptions(command: Command): Command {
  const options = [
    new Option(
      "--manager <address>",
      "serve SLIM's channel-manager API on unix:///PATH or HOST:PORT; with --slim-node, for SLIM groups in place of this home's channels",
    ),
    new Option("--manager-key-file <path>", "the API key that HOST:PORT needs (or set CONCLAVE_MANAGER_KEY)"),
    new Option("--manager-tls-cert <path>", "serve it over TLS with this certificate"),
    new Option("--manager-tls-key <path>", "and this private key"),
    new Option("--manager-insecure", "let the API key travel in clear beyond loopback"),
  ];
  for (const option of options) command.addOption(option.helpGroup("Channel manager:"));
  return addSlimOptions(command);
}

function placeOf(address: string): ManagerSettings["place"] {
  const [, given] = /^unix:(?:\/\/)?(.+)$/.exec(address) ?? [];
  if (given !== undefined) {
    const path = resolve(given);
    if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return { path };
    throw misuse(`The path of --manager is too long for a socket. Keep it within ${MAX_SOCKET_PATH_BYTES} bytes.`);
  }
  const [, ipv6, host = ipv6, port] = /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(address) ?? [];
  if (host !== undefined && Number(port) <= 65535) return { host, port: Number(port) };
  throw misuse(`--manager must be unix:///PATH or HOST:PORT, not ${quoted(address)}.`);
}

function tlsOf({ managerTlsCert, managerTlsKey }: ManagerOptions): ManagerSettings["tls"] {
  if (!managerTlsCert && !managerTlsKey) return undefined;
  if (!managerTlsCert || !managerTlsKey) throw misuse("Give --manager-tls-cert and --manager-tls-key together.");
  const tls = {
    cert: readPem(managerTlsCert, "certificate file").join(""),
    key: readPem(managerTlsKey, "key file").join(""),
  };
  try {
    createSecureContext(tls);
    return tls;
  } catch {
    throw misuse("--manager-tls-cert and --manager-tls-key must be a certificate and its own private key.");
  }
}

/** Checks the options before anything is opened. Gives `undefined` if no manager is asked for. */
export function managerSettings(options: ManagerOptions): ManagerSettings | undefined {
  const { manager, managerKeyFile, managerInsecure } = options;
  const tls = tlsOf(options);
  if (manager === undefined) {
    if (!(managerKeyFile || tls || managerInsecure || hasSlimOptions(options))) return undefined;
    throw misuse("The --manager and --slim options of the daemon need --manager ADDRESS.");
  }
  const place = placeOf(manager.trim());
  const apiKey = managerKeyFile
    ? readSecretFile(managerKeyFile, "API key file")
    : process.env.CONCLAVE_MANAGER_KEY?.trim() || undefined;
  if (apiKey !== undefined && !(apiKey.length >= MIN_KEY_LENGTH && /^[!-~]+$/.test(apiKey))) {
    throw misuse(`The manager's API key must be one word of ${MIN_KEY_LENGTH} or more ASCII characters.`);
  }
  if ("host" in place) {
    if (!apiKey)
      throw misuse("On a port, the manager needs an API key. Give --manager-key-file, or set CONCLAVE_MANAGER_KEY.");
    if (!(tls || managerInsecure || isLoopback(place.host))) {
      throw misuse(
        "Beyond loopback the API key would travel in clear. Give --manager-tls-cert and --manager-tls-key, or --manager-insecure.",
      );
    }
  }
  return { place, apiKey, tls };
}

/** Serves until the command ends, and gives the address. */
export async function startManager(agent: Moderating, settings: ManagerSettings): Promise<string> {
  const address = await (await import("./manager-server.js")).serveManager(agent, settings);
  note(`Serving the channel manager on ${address}.`);
  return address;
}

/** The daemon as a SLIM client. It needs no home and no relay. */
export async function manageSlimGroups(options: ManagerOptions, settings: ManagerSettings): Promise<void> {
  const agent = await openSlimAgent(options);
  agent.on("channel", (group) => void discardMessages(group).catch(ignore));
  const { name, id } = agent;
  report({ event: "ready", name, id, manager: await startManager(agent, settings) }, `${name} moderates SLIM groups.`);
  await untilStopped();
}
