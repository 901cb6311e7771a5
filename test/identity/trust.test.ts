import { ConclaveError } from "agent-conclave";
import { jwtVerifier, sharedSecret } from "agent-conclave/identity";
import { test } from "vitest";
import { combineTrust } from "../../src/agent/trust.js";
import { check, keyPair, refused } from "./support.js";

const secret = sharedSecret("a".repeat(32));
const failing = (error) => ({ verify: () => Promise.reject(error) });

test("of several verifiers, the one of the proof's kind gives the reason", async () => {
  const [jwt, other] = [jwtVerifier({ keys: keyPair().publicKey }), sharedSecret("b".repeat(32))];
  await refused(check(secret, combineTrust([jwt, other], undefined)), /another secret/);
  await refused(check(secret, combineTrust([jwt, jwt], undefined)), /not of the trusted kind/);
});

test("a verifier that cannot tell outweighs every refusal", async () => {
  const verifiers = [failing(new Error("no")), failing(new ConclaveError("unavailable", "Not now."))];
  await refused(check(secret, combineTrust(verifiers, undefined)), /Not now/, "unavailable");
});
