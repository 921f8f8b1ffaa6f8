import { recordChange } from '../../platform/audit/store.js';
import type { Change } from '../../platform/changes/change.js';
import { endForGrant } from '../endings/end.js';
import { liveGrantsOfUser, lockGrant, updateGrant } from '../grants/store.js';
import { endAppSignIns } from '../sessions/app-sign-ins.js';
import { deleteSession, sessionIdsOfPasskeys } from '../sessions/store.js';
import { findUserById, lockUserById } from '../users/store.js';

/** Ends the grant's refresh token and all its access tokens. */
export async function endGrant(change: Change, id: string, reason: string): Promise<void> {
  const grant = await lockGrant(change.tx, id);
  if (grant === undefined || grant.endedAt !== null) return;
  await updateGrant(change.tx, { ...grant, endedAt: new Date(change.now), endReason: reason });
  const subject = (await findUserById(change.tx, grant.userId))?.definition.username ?? grant.userId;
  await endForGrant(change, grant, subject, reason);
}

/** Also ends the grants that came from the session, except those that the user gave for offline access. */
export async function endSession(change: Change, userId: string, id: string): Promise<void> {
  const user = await lockUserById(change.tx, userId);
  if (user === undefined || !(await deleteSession(change.tx, change.now, userId, id))) return;
  for (const grant of await liveGrantsOfUser(change.tx, userId, change.now)) {
    if (grant.sessionId === id && !grant.scopes.includes('offline_access'))
      await endGrant(change, grant.id, 'the user signed out');
  }
  await recordChange(change, 'sign_in.ended', user.definition.username);
}

/** Offline grants too, and those whose browser has signed in by other means since. The caller has locked the user. */
export async function endSignInsOfPasskeys(change: Change, userId: string, passkeyIds: string[]): Promise<void> {
  const { tx, now } = change;
  for (const { id, authentication, sessionId, clientId } of await liveGrantsOfUser(tx, userId, now)) {
    if (!passkeyIds.includes(authentication.passkey ?? '')) continue;
    await endGrant(change, id, 'the passkey that the user signed in with was removed');
    await endAppSignIns(tx, now, { session_id: sessionId ? [sessionId] : [], client_id: [clientId] });
  }
  for (const id of await sessionIdsOfPasskeys(tx, userId, passkeyIds)) await endSession(change, userId, id);
}
