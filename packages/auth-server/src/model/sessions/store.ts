import type { Queryable } from '@keyturn/shared/service';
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

export async function findSession(db: Queryable, cookieHash: string, now: number): Promise<Session | undefined> {
  return (
    await db.query<Session>(`${SELECT} where cookie_hash = $1 and expires_at > $2`, [cookieHash, new Date(now)])
  )[0];
}

export async function findSessionById(db: Queryable, id: string, now: number): Promise<Session | undefined> {
  return (await db.query<Session>(`${SELECT} where id = $1 and expires_at > $2`, [id, new Date(now)]))[0];
}

export async function sessionExists(db: Queryable, id: string): Promise<boolean> {
  return (await db.query('select from sessions where id = $1', [id])).length > 0;
}

/** Like `sessionExists`, and whoever ends the session then waits for the transaction. Hold its user first. */
export async function holdSession(tx: Queryable, id: string): Promise<boolean> {
  return (await tx.query('select from sessions where id = $1 for key share', [id])).length > 0;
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

/** Its apps are told, even if the session itself has expired and is gone. Says whether anything was left of it. */
export async function deleteSession(tx: Queryable, now: number, userId: string, id: string): Promise<boolean> {
  const sessions = await tx.query('delete from sessions where user_id = $1 and id = $2 returning true', [userId, id]);
  return sessions.length + (await endAppSignIns(tx, now, { user_id: [userId], session_id: [id] })) > 0;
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
