// Members driven through ts-mls's own API.
import {
  type CiphersuiteImpl,
  type ClientState,
  createCommit,
  createGroup,
  defaultLifetime,
  emptyPskIndex,
  generateKeyPackageWithKey,
  joinGroup,
  type Proposal,
  processPublicMessage,
} from "ts-mls";
import { utf8 } from "../../src/core/bytes.js";
import { generateKeyPair } from "../../src/core/keys.js";
import { CONTEXT_EXTENSION, NOTE_PROPOSAL } from "../../src/mls/key-package.js";
import { suite } from "../../src/mls/provider.js";

export function packageFor(keys = generateKeyPair(), cs: CiphersuiteImpl = suite) {
  return generateKeyPackageWithKey(
    { credentialType: "basic", identity: utf8("ts-mls") },
    {
      versions: ["mls10"],
      ciphersuites: [suite.name],
      extensions: [CONTEXT_EXTENSION],
      proposals: [NOTE_PROPOSAL],
      credentials: ["basic"],
    },
    defaultLifetime,
    [],
    { signKey: keys.privateKey, publicKey: keys.publicKey },
    cs,
  );
}

export const add = ({ publicPackage }): Proposal => ({ proposalType: "add", add: { keyPackage: publicPackage } });
export const remove = (removed: number): Proposal => ({ proposalType: "remove", remove: { removed } });

export function commitOf(state: ClientState, extraProposals: Proposal[], cipherSuite = suite) {
  const settings = { extraProposals, wireAsPublicMessage: true, ratchetTreeExtension: true };
  const groupInfoExtensions = [{ extensionType: CONTEXT_EXTENSION, extensionData: utf8("context") }];
  return createCommit({ state, cipherSuite }, { ...settings, groupInfoExtensions });
}

export async function processed(state: ClientState, commit, cs = suite): Promise<ClientState> {
  return (await processPublicMessage(state, commit.publicMessage, emptyPskIndex, cs)).newState;
}

export function joined(welcome, { publicPackage, privatePackage }, cs = suite): Promise<ClientState> {
  return joinGroup(welcome, publicPackage, privatePackage, emptyPskIndex, cs);
}

export async function statesOf(size: number): Promise<ClientState[]> {
  const [founder, ...others] = await Promise.all(Array.from({ length: size }, () => packageFor()));
  const first = await createGroup(utf8("group"), founder.publicPackage, founder.privatePackage, [], suite);
  const { newState, welcome } = await commitOf(first, others.map(add));
  return [newState, ...(await Promise.all(others.map((other) => joined(welcome, other))))];
}

/** Everyone's state after `states[by]` commits. */
export async function step(states: ClientState[], by: number, proposals: Proposal[]) {
  const { newState, commit, welcome } = await commitOf(states[by], proposals);
  const next = await Promise.all(states.map((state, i) => (i === by ? newState : processed(state, commit))));
  return { states: next, commit, welcome };
}
