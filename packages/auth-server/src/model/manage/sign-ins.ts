// Each function takes any number of entries, in a fixed number of round trips, so that requests can share a change.

import { recordChanges } from '../../platform/audit/store.js';
import type { Actor, Change } from '../../platform/changes/change.js';
import { latestExpiries } from '../apis/latest-expiry.js';
import { endForGrants } from '../endings/end.js';
import { liveGrants, liveGrantsOfUser, markGrantsEnded } from '../grants/store.js';
import { endAppSignIns } from '../sessions/app-sign-ins.js';
import { deleteSessions, type SessionOfUser, sessionIdsOfPasskeys } from '../sessions/store.js';
import { lockUsersById } from '../users/store.js';

/** `actor` is for one that is not the change's. */
export type GrantEnding = { id: string; reason: string; actor?: Actor | undefined };

export type SignOut = SessionOfUser & { actor?: Actor };

/** Ends their refresh tokens and all their access tokens. */
export async function endGrants(change: Change, endings: GrantEnding[]): Promise<void> {
  if (endings.length === 0) return;
  const actors = new Map(endings.map(({ id, actor }) => [id, actor]));
  const [grants, latest] = await Promise.all([
    markGrantsEnded(change, Object.fromEntries(endings.map(({ id, reason }) => [id, reason]))),
    latestExpiries(change),
  ]);
  await endForGrants(
    change,
    grants.map((grant) => ({
      grant,
      subject: grant.username,
      reason: grant.endReason ?? '',
      actor: actors.get(grant.id),
    })),
    latest,
  );
}

export function endGrant(change: Change, id: string, reason: string): Promise<void> {
  return endGrants(change, [{ id, reason }]);
}

/** Also ends the grants that came from the sessions, except those that their users gave for offline access. */
export async function endSessions(change: Change, signOuts: SignOut[]): Promise<void> {
  const { tx, now } = change;
  const userIds = signOuts.map(({ userId }) => userId);
  const [names, grants, ended] = await Promise.all([
    lockUsersById(tx, userIds),
    liveGrants(
      tx,
      userIds,
      signOuts.map(({ id }) => id),
      now,
    ),
    deleteSessions(tx, now, signOuts),
  ]);
  const done = new Map(signOuts.filter(({ id }) => ended.has(id)).map((signOut) => [signOut.id, signOut]));
  await endGrants(
    change,
    grants.flatMap(({ id, sessionId, scopes }) => {
      const signOut = done.get(sessionId ?? '');
      return signOut && !scopes.includes('offline_access')
        ? { id, reason: 'the user signed out', actor: signOut.actor }
        : [];
    }),
  );
  await recordChanges(
    change,
    [...done.values()].map(({ userId, actor }) => ({
      event: 'sign_in.ended',
      subject: names.get(userId),
      details: {},
      actor,
    })),
  );
}

export function endSession(change: Change, userId: string, id: string): Promise<void> {
  return endSessions(change, [{ userId, id }]);
}

/** Offline grants too, and those whose browser has signed in by other means since. The caller has locked the user. */
export async function endSignInsOfPasskeys(change: Change, userId: string, passkeyIds: string[]): Promise<void> {
  const { tx, now } = change;
  const grants = (await liveGrantsOfUser(tx, userId, now)).filter(({ authentication }) =>
    passkeyIds.includes(authentication.passkey ?? ''),
  );
  await endGrants(
    change,
    grants.map(({ id }) => ({ id, reason: 'the passkey that the user signed in with was removed' })),
  );
  for (const { sessionId, clientId } of grants)
    await endAppSignIns(tx, now, { session_id: sessionId ? [sessionId] : [], client_id: [clientId] });
  await endSessions(
    change,
    (await sessionIdsOfPasskeys(tx, userId, passkeyIds)).map((id) => ({ userId, id })),
  );
}
