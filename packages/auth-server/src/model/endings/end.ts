// Carries out an `Ending`. Each function takes any number of entries, in a fixed number of statements, because every
// other revocation waits meanwhile. The caller then stores the entries with new handles, or deletes them.
//
// A revocation lasts for as long as a token could, and not only for those on record: a failover may have lost the
// sign-in or the refresh that issued one.

import type { Change } from '../../platform/changes/change.js';
import { newHandle } from '../../platform/secrets/random.js';
import type { ApiKey } from '../api-keys/store.js';
import { latestExpiries, latestExpiryOf } from '../apis/latest-expiry.js';
import { mayBeIdentityScope } from '../apis/scopes.js';
import { type ApiHandles, type ApiRecord, findApi, formerApis, type LatestExpiry } from '../apis/store.js';
import { ownScopes } from '../clients/scopes.js';
import { type ClientRecord, lockClients } from '../clients/store.js';
import { endGrantsOfUsers, endGrantsWithoutConsent, expiriesOfGrant, type Grant } from '../grants/store.js';
import { addRevocation, addRevocations, type Revocation } from '../revocations/store.js';
import { deleteSessionsOfUsers } from '../sessions/store.js';
import { deleteLinks } from '../users/links.js';
import { putUsers, type User } from '../users/store.js';
import type { ApiExtent, ClientExtent, Ending, UserExtent } from './rules.js';

/** Returns the handles that the API has from now on. */
export async function endForApi(
  change: Change,
  { definition, handles }: ApiRecord,
  { ends, reason }: Ending<ApiExtent>,
): Promise<ApiHandles> {
  const earlier = (await formerApis(change.tx, change.now)).filter(({ audience }) => audience === definition.audience);
  const expiries = [latestExpiryOf(change, definition), ...earlier];
  const ids = ends === 'all tokens' ? [handles.clients, handles.users] : [handles.users];
  await addRevocations(
    change,
    ids.map((id) => ({ kind: 'api', id, subject: definition.name, reason, expiries })),
  );
  return { clients: ends === 'all tokens' ? newHandle() : handles.clients, users: newHandle() };
}

/** A client's tokens may be at any API that it has a scope of. */
export async function endForClients(
  change: Change,
  endings: (Ending<ClientExtent> & { client: ClientRecord })[],
): Promise<void> {
  if (endings.length === 0) return;
  const latest = await latestExpiries(change);
  const revocations = endings.map(({ client: { definition, handle }, reason }) => {
    const scopes = ownScopes(definition);
    const expiries = latest.filter((expiry) => scopes.some((scope) => expiry.scopes.includes(scope)));
    return { kind: 'client', id: handle, subject: definition.client_id, reason, expiries };
  });
  await addRevocations(change, revocations);

  const needConsent = endings.filter(({ ends }) => ends === 'access tokens, and grants without consent');
  if (needConsent[0] === undefined) return;
  const ids = needConsent.map(({ client }) => client.definition.client_id);
  await lockClients(change.tx, ids);
  await endGrantsWithoutConsent(change, ids, needConsent[0].reason);
}

/** The caller has locked the users, so no token is being issued meanwhile. */
export async function endForUsers(change: Change, endings: (Ending<UserExtent> & { user: User })[]): Promise<void> {
  if (endings.length === 0) return;
  const latest = (await latestExpiries(change)).map(({ expiresAt }) => expiresAt.getTime());
  const expiries = [{ audience: null, expiresAt: new Date(latest.reduce((one, other) => Math.max(one, other))) }];
  await addRevocations(
    change,
    endings.map(({ user, reason }) => ({
      kind: 'user',
      id: user.handle,
      subject: user.definition.username,
      reason,
      expiries,
    })),
  );

  const signedOut = endings
    .filter(({ ends }) => ends === 'sign-ins')
    .map(({ user, reason }) => ({ id: user.id, reason }));
  if (signedOut.length === 0) return;
  const ids = signedOut.map(({ id }) => id);
  await endGrantsOfUsers(change, signedOut);
  await deleteSessionsOfUsers(change.tx, change.now, ids);
  await deleteLinks(change.tx, ids);
}

/** For locked users of whom nothing else changes. It also gives them their new handles. */
export async function revokeUsers(change: Change, users: User[], ending: Ending<UserExtent>): Promise<void> {
  await endForUsers(
    change,
    users.map((user) => ({ ...ending, user })),
  );
  await putUsers(
    change.tx,
    users.map((user) => ({ ...user, handle: newHandle() })),
  );
}

export async function endForApiKey(change: Change, key: ApiKey, reason: string): Promise<void> {
  const api = await findApi(change.tx, key.api);
  const expiries = api ? [latestExpiryOf(change, api.definition)] : [];
  await addRevocation(change, { kind: 'api_key', id: key.handle, subject: key.id, reason }, expiries);
}

type EndedGrant = Pick<Revocation, 'subject' | 'reason' | 'actor'> & { grant: Grant };

/** `latest` are the change's `latestExpiries`. */
export function endForGrants(change: Change, endings: EndedGrant[], latest: LatestExpiry[]): Promise<void> {
  const revocations = endings.map(({ grant, ...ending }) => {
    const audiences = [...grant.audiences, ...(grant.scopes.some(mayBeIdentityScope) ? [change.policy.issuer] : [])];
    const possible = latest.filter(({ audience }) => audiences.includes(audience));
    return { ...ending, kind: 'grant', id: grant.id, expiries: [...possible, ...expiriesOfGrant(grant)] };
  });
  return addRevocations(change, revocations);
}
