// The promises, checked against what the actors of one run did and saw.
import assert from "node:assert/strict";

/** Promise 4: a message comes again only after a crash, and under the same id. Gives the first readings. */
function checkRepeats(actor, stay) {
  const first = new Map();
  for (const reading of stay.read) {
    const earlier = first.get(reading.text);
    if (!earlier) first.set(reading.text, { ...reading, last: reading.at });
    else {
      const excused = actor.setbacks.some((at) => at > earlier.last && at < reading.at);
      assert(excused && earlier.id === reading.id, `${actor.name} read ${reading.text} twice`);
      earlier.last = reading.at;
    }
  }
  return first;
}

/** Promises 2, 4 and 5: each message is as it was sent, in its sender's order, and meant for this stay. */
function checkReadings(actor, stay, readings, { sends, calm }) {
  const latest = new Map();
  for (const { text, from, size } of readings.values()) {
    const send = sends.get(text);
    assert(send?.actor.name === from && send.size === size, `${actor.name} read ${text} in a form that nobody sent`);
    assert(
      !(latest.get(from) > send.calledAt) || actor.restored,
      `${actor.name} read ${text} out of its sender's order`,
    );
    latest.set(from, send.calledAt);
    if (!calm) continue;
    assert(!(send.resolvedAt < actor.firstAskedAt), `${actor.name} read ${text} from before it asked to join`);
    const askedAgain = actor.asked.some((at) => at > stay.from);
    assert(askedAgain || !send.knownOut.includes(stay), `${actor.name} read ${text} after its removal`);
  }
}

/** Promise 3: a resolved send reaches everyone who was a member throughout, or that member is told of a gap. */
function checkDelivery(actor, stay, readings, { sends, calm }) {
  // A joiner whose request was granted twice is rightly told, as it enters, of what came between.
  const onEntering = ({ at }) =>
    actor.stays.some(({ from, read }) => at > from && at < from + 10 && !(read[0]?.at < at));
  const gaps = actor.gaps.filter((gap) => gap.reason !== "partial" && !(calm && onEntering(gap)));
  if (calm) assert.deepEqual(gaps, [], `${actor.name} had a gap although the relay kept its log`);
  for (const [text, send] of sends) {
    const owed = send.actor !== actor && send.resolvedAt && send.calledAt > stay.from && stay.until === undefined;
    // A sender that was cut off from the group, and turned out to have lost its seat, can tell nobody.
    const excused =
      !calm && (gaps.some(({ at, until = at }) => until > send.calledAt) || send.stay.until !== undefined);
    assert(!owed || readings.has(text) || excused, `${actor.name} silently lost ${text}`);
  }
}

/** Promise 4: any two members read their common messages in one order. */
function checkOneOrder(orders) {
  for (const [index, one] of orders.entries()) {
    for (const other of orders.slice(index + 1)) {
      const common = (a, b) => [...a.keys()].filter((text) => b.has(text));
      assert.deepEqual(common(one, other), common(other, one), "two members read in different orders");
    }
  }
}

export function checkPromises(world) {
  const orders = [];
  for (const actor of world.actors) {
    for (const stay of actor.stays) {
      const readings = checkRepeats(actor, stay);
      checkReadings(actor, stay, readings, world);
      checkDelivery(actor, stay, readings, world);
      orders.push(readings);
    }
  }
  if (world.calm) checkOneOrder(orders);
}
