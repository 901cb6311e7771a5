// XXH64 with seed 0, by which SLIM nodes route. It protects nothing, and its inputs are short, so BigInt will do.
const P1 = 0x9e3779b185ebca87n;
const P2 = 0xc2b2ae3d27d4eb4fn;
const P3 = 0x165667b19e3779f9n;
const P4 = 0x85ebca77c2b2ae63n;
const P5 = 0x27d4eb2f165667c5n;

const u64 = (value: bigint): bigint => BigInt.asUintN(64, value);
const rotate = (value: bigint, bits: bigint): bigint => u64((value << bits) | (value >> (64n - bits)));
const round = (sum: bigint, lane: bigint): bigint => u64(rotate(u64(sum + lane * P2), 31n) * P1);

/** The state after all whole stripes of 32 bytes. */
function stripes(input: Buffer): bigint {
  if (input.length < 32) return P5;
  const sums = [u64(P1 + P2), P2, 0n, u64(-P1)].map((start, lane) => {
    let sum = start;
    for (let at = 0; at + 32 <= input.length; at += 32) sum = round(sum, input.readBigUInt64LE(at + 8 * lane));
    return sum;
  }) as [bigint, bigint, bigint, bigint];
  const joined = u64(rotate(sums[0], 1n) + rotate(sums[1], 7n) + rotate(sums[2], 12n) + rotate(sums[3], 18n));
  return sums.reduce((hash, sum) => u64((hash ^ round(0n, sum)) * P1 + P4), joined);
}

export function xxh64(input: Buffer): bigint {
  let hash = u64(stripes(input) + BigInt(input.length));
  let at = input.length - (input.length % 32);
  for (; at + 8 <= input.length; at += 8) {
    hash = u64(rotate(hash ^ round(0n, input.readBigUInt64LE(at)), 27n) * P1 + P4);
  }
  for (; at + 4 <= input.length; at += 4) {
    hash = u64(rotate(hash ^ u64(BigInt(input.readUInt32LE(at)) * P1), 23n) * P2 + P3);
  }
  for (; at < input.length; at++) hash = u64(rotate(hash ^ u64(BigInt(input.readUInt8(at)) * P5), 11n) * P1);
  hash = u64((hash ^ (hash >> 33n)) * P2);
  hash = u64((hash ^ (hash >> 29n)) * P3);
  return hash ^ (hash >> 32n);
}
