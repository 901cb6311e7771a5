// Finds the stream or creates it. One that exists is checked and never changed.
import type { StreamConfig, StreamInfo } from "@nats-io/jetstream";
import { ConclaveError } from "../../core/errors.js";
import { type Answer, API_ERROR, call, passing, reasonOf } from "./api.js";
import { type Link, NOBODY_ANSWERS } from "./link.js";
import type { StreamSettings } from "./settings.js";

const CLUSTER_REPLICAS = 3;
/** It stands in the stream's description, because servers before 2.10 keep no metadata. No mention means format 1. */
const FORMAT_VERSION = 1;

export const JETSTREAM_OFF = new ConclaveError(
  "unavailable",
  "JetStream is off on this NATS server or for this account. Start the server with -js, or enable it for the account.",
);

/** Where a topic's records are stored. */
export const recordSubject = ({ prefix }: StreamSettings, topic: string): string => `${prefix}.${topic}`;
/** Where readers hear of them. It lies outside the prefix, all of which an operator's stream may capture. */
export const liveSubject = ({ prefix }: StreamSettings, topic: string): string => `${prefix}_live.${topic}`;

/** Whether the server itself sends each stored record on to its live subject. */
export function republishes(settings: StreamSettings, { republish }: StreamConfig): boolean {
  return republish?.src === recordSubject(settings, ">") && republish.dest === liveSubject(settings, ">");
}

function create(link: Link, settings: StreamSettings, replicas: number): Promise<Answer<StreamInfo>> {
  return call(link, `STREAM.CREATE.${settings.name}`, {
    name: settings.name,
    description: `Conclave log, format ${FORMAT_VERSION}`,
    subjects: [recordSubject(settings, ">")],
    republish: { src: recordSubject(settings, ">"), dest: liveSubject(settings, ">") },
    storage: "file",
    num_replicas: replicas,
    retention: "limits",
    max_age: Math.round(settings.retentionSeconds * 1000) * 1e6,
    max_bytes: settings.maxBytes ?? -1,
    discard: "new",
    deny_delete: true,
    deny_purge: true,
  });
}

async function lookUp(link: Link, settings: StreamSettings): Promise<StreamInfo | undefined> {
  const answer = await call<StreamInfo>(link, `STREAM.INFO.${settings.name}`).catch((error: unknown) => {
    throw error === NOBODY_ANSWERS && !link.server.jetstream ? JETSTREAM_OFF : error;
  });
  if (!answer.error) return answer;
  const code = answer.error.err_code;
  if (code === API_ERROR.noStream) return undefined;
  throw code === API_ERROR.off || code === API_ERROR.offForAccount ? JETSTREAM_OFF : passing(answer.error);
}

async function createMissing(link: Link, settings: StreamSettings): Promise<StreamInfo> {
  let answer = await create(link, settings, settings.replicas ?? (link.server.cluster ? CLUSTER_REPLICAS : 1));
  // A lone server may have a cluster's name.
  if (answer.error?.err_code === API_ERROR.notClustered && !settings.replicas) answer = await create(link, settings, 1);
  const { error } = answer;
  if (!error) return answer as StreamInfo;
  // Whoever loses a race to create the stream may hear that its name, its subjects or its storage are taken.
  const winner = await lookUp(link, settings);
  if (winner) return winner;
  const problem = `The JetStream stream ${settings.name} cannot be created (${reasonOf(error)})`;
  const advice = "Set stream, prefix, replicas or maxBytes in the address's query";
  const lasting =
    error.err_code === API_ERROR.notClustered ||
    error.err_code === API_ERROR.storageExceeded ||
    /overlap|invalid|maximum|requires/.test(error.description);
  if (lasting) throw new ConclaveError("invalid_argument", `${problem}. ${advice}.`, { cause: error });
  throw new ConclaveError("unavailable", `${problem}. ${advice}`, { cause: error });
}

function covers(pattern: string, subject: string): boolean {
  const words = subject.split(".");
  const wanted = pattern.split(".");
  const fits = wanted.at(-1) === ">" ? words.length >= wanted.length : words.length === wanted.length;
  return fits && wanted.every((word, index) => word === ">" || word === "*" || word === words[index]);
}

function flawOf(settings: StreamSettings, config: StreamConfig): string | undefined {
  const takes = (subject: string): boolean => config.subjects?.some((pattern) => covers(pattern, subject)) ?? false;
  const capped = config.max_bytes > 0 || config.max_msgs > 0;
  if (!takes(recordSubject(settings, "*"))) return `it does not take the subjects ${recordSubject(settings, "*")}`;
  if (takes(liveSubject(settings, "*"))) return `it must not take the subjects ${liveSubject(settings, "*")}`;
  if (config.retention !== "limits") return 'its retention must be "limits"';
  if (config.subject_transform) return "its subject_transform would store records where readers do not look";
  if (config.subject_delete_marker_ttl) return "its delete markers would be read as records";
  if (config.allow_msg_counter) return "it takes only counters";
  if (config.no_ack) return "it does not acknowledge";
  if (capped && config.discard !== "new") return 'when full it would evict records, so its discard must be "new"';
  return config.max_msgs_per_subject > 0 ? "its limit per subject would evict records" : undefined;
}

export async function provision(link: Link, settings: StreamSettings): Promise<StreamInfo> {
  const info = (await lookUp(link, settings)) ?? (await createMissing(link, settings));
  const version = Number(/^Conclave log, format (\d+)/.exec(info.config.description ?? "")?.[1] ?? 1);
  if (version > FORMAT_VERSION) {
    const message = `The JetStream stream ${settings.name} has format ${version}, which a newer release wrote.`;
    throw new ConclaveError("unsupported_version", `${message} Upgrade agent-conclave.`);
  }
  const flaw = flawOf(settings, info.config);
  if (!flaw) return info;
  throw new ConclaveError(
    "invalid_argument",
    `The JetStream stream ${settings.name} cannot hold the log: ${flaw}. Change it, or set stream and prefix in the address's query.`,
  );
}
