import { gather } from '@keyturn/shared';
import type { Reader, Transaction } from '@keyturn/shared/service';
import { inBatches } from '../../platform/batches.js';
import { findWithUsers, type User } from '../users/store.js';
import type { Authentication } from './authentication.js';

/** One browser's sign-in, which may still lack a second factor. Its row stays while any of its apps is signed in. */
export type Session = {
  /** Not secret: it is `sid` in ID tokens. */
  id: string;
  userId: string;
  /** The same for all sessions of one browser. Null if an earlier release stored the session. */
  browserHash: string | null;
  authentication: Authentication;
  address: string;
  userAgent: string;
  expiresAt: Date;
};

const MAX_BROWSERS_AT_ONCE = 32;

const SELECT = `select id, user_id as "userId", browser_hash as "browserHash", authentication, address,
  user_agent as "userAgent", expires_at as "expiresAt" from sessions`;

/** One statement, because a sign-out between two reads would pair the ended session with the user's new handle. */
export async function findSessionWithUser(
  db: Reader,
  cookieHash: string,
  now: number,
): Promise<(Session & { user: User }) | undefined> {
  const sql = `${SELECT} where cookie_hash = $1 and expires_at > $2`;
  return (await findWithUsers<Session>(db, sql, [cookieHash, new Date(now)]))[0];
}

export async function sessionExists(db: Reader, id: string): Promise<boolean> {
  return (await db.read('select from sessions where id = $1', [id])).length > 0;
}

/** Includes expired sessions. Newest first. */
export function sessionsOfUser(db: Reader, userId: string): Promise<Session[]> {
  return db.read<Session>(`${SELECT} where user_id = $1 order by authentication -> 'at' desc`, [userId]);
}

export type SessionOfUser = { userId: string; id: string };

/** Any of these identifies a browser: either of its cookies, or one of its sessions. */
export type BrowserClues = { cookieHash?: string | undefined; browserHash?: string | undefined; sessionId?: string };

/**
 * `sessions` are all that the browser has not signed out of, including expired sessions. If the clues name a session by
 * cookie or id, `isNamed` is true and `user` is that session's. Otherwise `user` is the latest session's.
 */
export type Browser = { user: User; sessions: SessionOfUser[]; isNamed: boolean };

export async function findBrowser(db: Reader, clues: BrowserClues): Promise<Browser | undefined> {
  return (await findBrowsers(db, [clues]))[0];
}

/** A `findBrowser` for which requests that arrive together share one statement, since planning it is most of its cost. */
export function browserFinder(db: Reader): (clues: BrowserClues) => Promise<Browser | undefined> {
  return inBatches(MAX_BROWSERS_AT_ONCE, async (take) => {
    await gather();
    const browsers = await findBrowsers(
      db,
      take().map(({ item }) => item),
    );
    for (const [index, { resolve }] of take().entries()) resolve(browsers[index]);
  });
}

async function findBrowsers(db: Reader, clues: BrowserClues[]): Promise<(Browser | undefined)[]> {
  const isNamed = 'cookie_hash = clue.cookie or id = clue.session';
  const found = await findWithUsers<Omit<Browser, 'user'> & { number: number }>(
    db,
    `select clue.number::int, browser.*
     from unnest($1::text[], $2::text[], $3::text[]) with ordinality as clue (cookie, hash, session, number), lateral (
       select user_id as "userId", json_agg(json_build_object('id', id, 'userId', user_id)) over () as sessions,
         (${isNamed}) is true as "isNamed" from sessions
       where ${isNamed} or browser_hash = any (clue.hash || array(select browser_hash from sessions where ${isNamed}))
       order by "isNamed" desc, expires_at desc limit 1
     ) as browser`,
    [clues.map((each) => each.cookieHash), clues.map((each) => each.browserHash), clues.map((each) => each.sessionId)],
  );
  return clues.map((_, index) => found.find(({ number }) => number === index + 1));
}

export function putSession(tx: Transaction, session: Session, cookieHash: string): void {
  tx.enqueue(
    `insert into sessions (id, cookie_hash, user_id, authentication, address, user_agent, expires_at, browser_hash)
     values ($1, $2, $3, $4, $5, $6, $7, $8)
     on conflict (id) do update
       set cookie_hash = $2, authentication = $4, address = $5, user_agent = $6, expires_at = $7, browser_hash = $8`,
    [
      session.id,
      cookieHash,
      session.userId,
      session.authentication,
      session.address,
      session.userAgent,
      session.expiresAt,
      session.browserHash,
    ],
  );
}

/** Moves the user's sessions to a new browser hash, for a browser that kept its session cookie but lost the other. */
export function renameBrowser(tx: Transaction, userId: string, cookieHash: string, hash: string): void {
  tx.enqueue(
    `update sessions set browser_hash = $3 where user_id = $1 and browser_hash is distinct from $3
       and (cookie_hash = $2 or browser_hash = (select browser_hash from sessions where cookie_hash = $2))`,
    [userId, cookieHash, hash],
  );
}

/** Whether a sign-out would end something at an app. The session's own row may be gone. */
export async function isSignedInAtApps(db: Reader, { userId, id }: SessionOfUser): Promise<boolean> {
  const rows = await db.read(
    `select from app_sign_ins where user_id = $1 and session_id = $2
     union all select from grants
       where user_id = $1 and session_id = $2 and ended_at is null and 'offline_access' <> all (scopes) limit 1`,
    [userId, id],
  );
  return rows.length > 0;
}

/** The sessions among `ids` that still have a row, or a sign-in at an app. */
export function sessionsLeftOf(db: Reader, ids: string[]): Promise<SessionOfUser[]> {
  return db.read<SessionOfUser>(
    `select id, user_id as "userId" from sessions where id = any ($1)
     union select session_id, user_id from app_sign_ins where session_id = any ($1)`,
    [ids],
  );
}

/** The ids of the users who have a session, here or at an app. */
export async function usersWithSessions(db: Reader): Promise<string[]> {
  const rows = await db.read<{ id: string }>(
    'select user_id as id from sessions union select user_id from app_sign_ins',
  );
  return rows.map(({ id }) => id);
}

export async function sessionIdsOfPasskeys(db: Reader, userId: string, passkeyIds: string[]): Promise<string[]> {
  const rows = await db.read<{ id: string }>(
    `select id from sessions where user_id = $1 and authentication ->> 'passkey' = any ($2)`,
    [userId, passkeyIds],
  );
  return rows.map(({ id }) => id);
}
