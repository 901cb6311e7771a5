// Lets a test write by hand what a genuine member, or a dishonest relay, could put into the log.
import { engineOf } from "../../src/channel/channel.js";
import { makePackage } from "../../src/channel/keyring.js";
import { frame, Kind, sealControl } from "../../src/channel/records.js";
import { signAs } from "../../src/channel/signed.js";
import { EMPTY } from "../../src/core/bytes.js";
import { encode } from "../../src/core/codec.js";
import { box } from "../../src/core/crypto.js";
import { CommitNote, Plea } from "../../src/core/generated/channel.js";
import { toTransport } from "../../src/transport/log.js";
import { MemoryConnection, MemoryLog } from "../../src/transport/memory.js";

/** A member's keys and state. They stay usable here after its seat has ended. */
export function insider(channel) {
  const { state, host } = engineOf(channel).context;
  const append = (...records) => host.log.append(state.log.topic, records);
  const control = (label, codec, message) =>
    sealControl(state.log, { $case: label, value: signAs(host.keys, label, codec, message) });
  return {
    state,
    host,
    append,
    control,
    seat: (agent) => state.roster.seats.get(agent.id).seat,
    leaf: (agent) => state.epoch.leaves.get(agent.id).index,
    batch: (plaintext) => frame(Kind.batch, state.epoch.stamp, state.epoch.group.encrypt(plaintext)),

    /** A commit that MLS finds valid. `note` is its bytes, or the fields that differ from an empty note's. */
    async commit({ note = {}, ...options }) {
      const { epoch, roster, tally } = state;
      const fields = { ...CommitNote.decode(EMPTY), base: roster.digest, claim: tally.claim, ...note };
      const bytes = note instanceof Uint8Array ? note : encode(CommitNote, fields);
      const defaults = { add: [], remove: [], updatePath: true, welcomeContext: EMPTY };
      const made = await epoch.group.commit({ ...defaults, ...options, note: bytes });
      return { ...made, record: frame(Kind.commit, epoch.stamp, box(epoch.commitKey, made.commit)) };
    },

    async plea(fields = {}) {
      const { keyPackage } = await makePackage(host, channel.id, undefined, [], state.epoch.own.serial);
      return control("plea", Plea, {
        standing: state.standing,
        claim: state.tally.claim,
        keyPackage,
        stuck: true,
        ...fields,
      });
    },
  };
}

/** A relay in memory whose records a test can list, and that can show one agent something else than the others. */
export function crookedRelay() {
  const log = new MemoryLog();
  const appended = [];
  const append = log.append.bind(log);
  log.append = (topic, records, signal) => {
    for (const data of records) appended.push({ topic, data });
    return append(topic, records, signal);
  };

  /** `tamper` turns each record into those that the agent gets instead; `intercept` may hold back or drop an append. */
  function view(hooks = {}) {
    const connect = async () => {
      const connection = new MemoryConnection(log);
      const [read, write] = [connection.read.bind(connection), connection.append.bind(connection)];
      connection.append = async (topic, records, signal) => {
        await hooks.intercept?.(topic, records);
        return write(topic, records, signal);
      };
      connection.read = async function* (topic, after, signal) {
        for await (const event of read(topic, after, signal)) {
          const records = event.records?.flatMap((record) => hooks.tamper?.(record, topic) ?? [record]);
          if (records?.length !== 0) yield { ...event, records };
        }
      };
      return connection;
    };
    return toTransport({ connect });
  }
  return { log, appended, view, honest: view() };
}
