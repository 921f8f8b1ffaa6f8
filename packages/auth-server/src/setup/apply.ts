import pLimit from 'p-limit';
import { ConflictError, InvalidInputError } from '../admin/errors.js';
import type { Outcome } from '../admin/resource.js';
import { definedScopes } from '../apis/in-use.js';
import { removeApi, saveApi } from '../apis/manage.js';
import { allApis } from '../apis/store.js';
import { dropUndefinedScopes, removeClient, saveClient } from '../clients/manage.js';
import { operatorsClientIds } from '../clients/store.js';
import { type Actor, type Change, type Installation, makeChange } from '../installation/change.js';
import { checkRealmsDiffer, listProviders, removeProvider, saveProvider } from '../providers/manage.js';
import { preparePassword, removeUser, saveUser } from '../users/manage.js';
import { PARALLEL_HASHES } from '../users/passwords.js';
import { findUser, lockUser, usernamesOtherThan } from '../users/store.js';
import type { Setup } from './definition.js';

export type ApplyOptions = {
  dryRun?: boolean;
  /** Deletes what a section of the setup does not list. A section that is left out is not touched. */
  prune?: boolean;
};

const MAX_ATTEMPTS = 3;

/** Passwords are compared and hashed before the lock is taken, and another change, such as a second apply, got there first. */
class OvertakenError extends ConflictError {}

/** Makes the database match `setup`, in one transaction. */
export async function applySetup(
  installation: Installation,
  actor: Actor,
  setup: Setup,
  options: ApplyOptions = {},
): Promise<Outcome[]> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await applyOnce(installation, actor, setup, options);
    } catch (error) {
      if (!(error instanceof OvertakenError) || attempt === MAX_ATTEMPTS) throw error;
    }
  }
}

async function applyOnce(
  installation: Installation,
  actor: Actor,
  setup: Setup,
  options: ApplyOptions,
): Promise<Outcome[]> {
  const prepared = await pLimit(PARALLEL_HASHES).map(setup.users ?? [], async (input) => {
    const stored = await findUser(installation.db, input.username);
    return { input, storedHash: stored?.passwordHash, password: await preparePassword(stored, input.password) };
  });

  const work = async (change: Change): Promise<Outcome[]> => {
    // Users come first: deleting a client locks its grants, which a refresh locks after their user.
    const gone = options.prune ? await prune(change, { users: setup.users, providers: setup.providers }) : [];
    const users = await saveEach('users', prepared, async ({ input, storedHash, password }) => {
      const before = await lockUser(change.tx, input.username);
      const keepsPassword = before !== undefined && password === undefined;
      if (keepsPassword || before?.passwordHash === storedHash) return saveUser(change, before, input, password);
      throw new OvertakenError(
        `The password of "${input.username}" changed meanwhile. Nothing was applied. Try again.`,
      );
    });
    const providers = await saveEach('providers', setup.providers, (provider) => saveProvider(change, provider));
    // Pruning comes before saving, so that a renamed API can keep its audience.
    const deleted = options.prune ? await prune(change, { clients: setup.clients, apis: setup.apis }) : [];
    const apis = await saveEach('apis', setup.apis, (api) => saveApi(change, api));
    const scopes = await definedScopes(change);
    const clients = await saveEach('clients', setup.clients, (client) => saveClient(change, client, scopes));
    await dropUndefinedScopes(change);
    await checkRealmsDiffer(change.tx);
    return [...apis, ...clients, ...users, ...providers, ...gone, ...deleted];
  };

  const outcomes = await makeChange(installation, actor, work, options);
  // The secrets of a dry run were never stored.
  return options.dryRun ? outcomes.map(({ generated: _, ...outcome }) => outcome) : outcomes;
}

async function saveEach<Input>(
  section: string,
  inputs: Input[] | undefined,
  save: (input: Input) => Promise<Outcome>,
): Promise<Outcome[]> {
  const outcomes: Outcome[] = [];
  for (const [index, input] of (inputs ?? []).entries()) {
    try {
      outcomes.push(await save(input));
    } catch (error) {
      if (!(error instanceof InvalidInputError)) throw error;
      throw new InvalidInputError(
        error.problems.map((problem) => ({ ...problem, path: [section, index, ...problem.path] })),
      );
    }
  }
  return outcomes;
}

async function prune(change: Change, { apis, clients, users, providers }: Setup): Promise<Outcome[]> {
  const outcomes: Outcome[] = [];
  if (users !== undefined) {
    const unlisted = await usernamesOtherThan(
      change.tx,
      users.map((user) => user.username),
    );
    for (const username of unlisted) outcomes.push(await removeUser(change, username));
  }
  if (providers !== undefined) {
    for (const { name } of await listProviders(change.tx)) {
      if (!providers.some((provider) => provider.name === name)) outcomes.push(await removeProvider(change, name));
    }
  }
  if (clients !== undefined) {
    const listed = new Set(clients.map((client) => client.client_id));
    for (const id of await operatorsClientIds(change.tx))
      if (!listed.has(id)) outcomes.push(await removeClient(change, id));
  }
  if (apis !== undefined) {
    for (const { definition } of await allApis(change.tx)) {
      if (!apis.some((api) => api.name === definition.name)) outcomes.push(await removeApi(change, definition.name));
    }
  }
  return outcomes;
}
