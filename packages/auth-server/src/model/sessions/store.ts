import type { Queryable } from '@keyturn/shared/service';
import { findWithUser, type User } from '../users/store.js';
import { endAppSignIns } from './app-sign-ins.js';
import type { Authentication } from './authentication.js';

/** One browser's sign-in. It may still lack a second factor. */
export type Session = {
  /** Not secret: it is `sid` in ID tokens. */
  id: string;
  userId: string;
  authentication: Authentication;
  address: string;
  userAgent: string;
  expiresAt: Date;
};

const SELECT = `select id, user_id as "userId", authentication, address, user_agent as "userAgent", expires_at as "expiresAt" from sessions`;

/** In one statement. A sign-out between two would lend the user's new handle to the session that it ended. */
export function findSessionWithUser(
  db: Queryable,
  cookieHash: string,
  now: number,
): Promise<(Session & { user: User }) | undefined> {
  return findWithUser<Session>(db, `${SELECT} where cookie_hash = $1 and expires_at > $2`, [cookieHash, new Date(now)]);
}

export async function findSessionById(db: Queryable, id: string, now: number): Promise<Session | undefined> {
  return (await db.query<Session>(`${SELECT} where id = $1 and expires_at > $2`, [id, new Date(now)]))[0];
}

export async function sessionExists(db: Queryable, id: string): Promise<boolean> {
  return (await db.query('select from sessions where id = $1', [id])).length > 0;
}

export function sessionsOfUser(db: Queryable, userId: string, now: number): Promise<Session[]> {
  return db.query<Session>(`${SELECT} where user_id = $1 and expires_at > $2 order by expires_at desc limit 200`, [
    userId,
    new Date(now),
  ]);
}

export async function putSession(tx: Queryable, session: Session, cookieHash: string): Promise<void> {
  await tx.query(
    `insert into sessions (id, cookie_hash, user_id, authentication, address, user_agent, expires_at)
     values ($1, $2, $3, $4, $5, $6, $7)
     on conflict (id) do update set cookie_hash = $2, authentication = $4, address = $5, user_agent = $6, expires_at = $7`,
    [
      session.id,
      cookieHash,
      session.userId,
      session.authentication,
      session.address,
      session.userAgent,
      session.expiresAt,
    ],
  );
}

export type SessionOfUser = { userId: string; id: string };

/** Their apps are told, even if a session itself has expired and is gone. Returns the ids of those of which anything was left. */
export async function deleteSessions(tx: Queryable, now: number, sessions: SessionOfUser[]): Promise<Set<string>> {
  const given = 'unnest($1::text[], $2::text[]) as given (user_id, id)';
  const values = [sessions.map(({ userId }) => userId), sessions.map(({ id }) => id)];
  const [deleted, atApps] = await Promise.all([
    tx.query<{ id: string }>(
      `delete from sessions using ${given} where sessions.id = any ($2) and (sessions.id, sessions.user_id) = (given.id, given.user_id) returning sessions.id`,
      values,
    ),
    tx.query<{ id: string }>(
      `select given.id from app_sign_ins, ${given} where session_id = any ($2) and (session_id, app_sign_ins.user_id) = (given.id, given.user_id)`,
      values,
    ),
  ]);
  await endAppSignIns(tx, now, { session_id: atApps.map(({ id }) => id) });
  return new Set([...deleted, ...atApps].map(({ id }) => id));
}

/** Here or at an app. */
export async function usersWithSessions(db: Queryable): Promise<string[]> {
  const rows = await db.query<{ id: string }>(
    'select user_id as id from sessions union select user_id from app_sign_ins',
  );
  return rows.map(({ id }) => id);
}

/** Their apps are told. */
export async function deleteSessionsOfUsers(tx: Queryable, now: number, userIds: string[]): Promise<void> {
  await tx.query('delete from sessions where user_id = any ($1)', [userIds]);
  await endAppSignIns(tx, now, { user_id: userIds });
}

export async function sessionIdsOfPasskeys(db: Queryable, userId: string, passkeyIds: string[]): Promise<string[]> {
  const rows = await db.query<{ id: string }>(
    `select id from sessions where user_id = $1 and authentication ->> 'passkey' = any ($2)`,
    [userId, passkeyIds],
  );
  return rows.map(({ id }) => id);
}
