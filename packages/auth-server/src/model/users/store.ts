import type { Queryable, Reader } from '@keyturn/shared/service';
import type { Profile } from '../providers/rules.js';
import type { UserDefinition } from './definition.js';
import { isSameAddress, loginKeys, spellingsOf, usernameKey } from './names.js';

export type User = {
  id: string;
  definition: UserDefinition;
  passwordHash: string | null;
  /** An authenticator app or a passkey. */
  hasSecondFactor: boolean;
  /** The address, if the user confirmed it by a mailed link. A setup file that sets no address then leaves it alone. */
  confirmedEmail: string | null;
  /** For a user who comes from a directory or an outside provider. */
  outside: { provider: string; profile: Profile } | null;
  disabled: boolean;
  handle: string;
  createdAt: Date;
};

/** The fields that the checks in addresses.ts need. */
export type Account = Pick<User, 'definition' | 'disabled'>;

const SELECT = `select id, definition, password_hash as "passwordHash", second_factor is not null as "hasSecondFactor",
  confirmed_email as "confirmedEmail", outside, disabled, handle, created_at as "createdAt" from users`;

const HAS_VERIFIED_ADDRESS = `outside is null and definition -> 'email_verified' = 'true'`;
const OUTLINE = `address_outline(definition ->> 'email') collate "C"`;

/**
 * Selects the local users who may have any of the given texts as their name or verified address. Where an earlier
 * release stored duplicates, the holder comes first: an enabled user, then a user who confirmed by link, then the
 * oldest.
 */
const AT_ADDRESSES = `where (outside is null and username_key = any ($1))
  or (${HAS_VERIFIED_ADDRESS} and ${OUTLINE} = any (array(select address_outline(text) from unnest($2::text[]) as text)))
  order by disabled, confirmed_email is distinct from definition ->> 'email', created_at, id`;

function atAddresses(texts: string[]): [string[], string[]] {
  const keys = texts.flatMap(loginKeys);
  return [keys, [...new Set([...keys, ...texts.flatMap(spellingsOf)])]];
}

export async function findUser(db: Reader, username: string): Promise<User | undefined> {
  return (await db.read<User>(`${SELECT} where username_key = $1`, [usernameKey(username)]))[0];
}

/**
 * The local user who holds this address, or else has another spelling of it as their user name. Undefined if it is
 * someone's user name as typed, since `findUser` takes precedence.
 */
export async function findUserByEmail(db: Reader, address: string): Promise<User | undefined> {
  const found = await db.read<User>(`${SELECT} ${AT_ADDRESSES}`, atAddresses([address]));
  const named = (keys: string[]): User | undefined =>
    found.find(({ definition }) => keys.includes(usernameKey(definition.username)));
  if (named([usernameKey(address)])) return undefined;
  const holder = found.find(({ definition }) => definition.email_verified && isSameAddress(definition.email, address));
  return holder ?? named(loginKeys(address));
}

/** May also find users whose address only resembles one of `texts`. */
export function findAccountsAt(db: Reader, texts: string[]): Promise<Account[]> {
  return db.read<Account>(`select definition, disabled from users ${AT_ADDRESSES}`, atAddresses(texts));
}

/** Serialises the transactions that assign addresses. The change lock is not enough, since an import skips it. */
export async function lockAddresses(tx: Queryable): Promise<void> {
  await tx.read(`select pg_advisory_xact_lock(hashtext('keyturn addresses'))`);
}

/** The id of the oldest running transaction. Every write that is not visible yet has this id or a later id. */
export async function oldestOpenTransaction(db: Reader): Promise<string> {
  const [row] = await db.read<{ id: string }>('select pg_snapshot_xmin(pg_current_snapshot())::xid::text as id');
  if (row === undefined) throw new Error('PostgreSQL returned no snapshot.');
  return row.id;
}

/**
 * Local users last written by a transaction with the id `since` or later, other than `tx` and those in `except`. It
 * scans every row, but compares only the row's header. The lower bound on `age` keeps out old rows whose ids have
 * wrapped around.
 */
export function findAccountsWrittenSince(
  tx: Queryable,
  since: string,
  except: string[],
): Promise<(Account & { writer: string })[]> {
  return tx.read(
    `select definition, disabled, xmin::text as writer from users
     where age(xmin) between (select age(pg_snapshot_xmax(pg_current_snapshot())::xid)) and (select age($1::xid))
       and xmin <> (select pg_current_xact_id()::xid) and xmin <> all ($2::xid[]) and outside is null`,
    [since, except],
  );
}

/** Names and addresses that resemble another user's, or are in punycode, which SQL cannot compare. Scans every user. */
export async function suspectAddresses(db: Reader): Promise<string[]> {
  const rows = await db.read<{ text: string }>(
    `select text from (
       select text, outline, min(id) over same <> max(id) over same as is_shared from (
         select id, definition ->> 'email' as text, ${OUTLINE} as outline from users where ${HAS_VERIFIED_ADDRESS}
         union all
         select id, username_key, address_outline(username_key) from users where outside is null and username_key like '%@%'
       ) as logins window same as (partition by outline)
     ) as compared where is_shared or outline like '%xn--%'`,
  );
  return rows.map(({ text }) => text);
}

export async function findOutsideUser(db: Reader, provider: string, subject: string): Promise<User | undefined> {
  const match = `outside is not null and outside ->> 'provider' = $1 and outside -> 'profile' ->> 'subject' = $2`;
  return (await db.read<User>(`${SELECT} where ${match}`, [provider, subject]))[0];
}

const SIGNED_IN = `(exists (select from sessions where user_id = users.id)
  or exists (select from grants where user_id = users.id and ended_at is null)
  or exists (select from app_sign_ins where user_id = users.id)
  or exists (select from traded_tokens where handle = users.handle))`;

/** Whether the user may have a sign-in or a token. */
export async function isSignedIn(db: Reader, id: string): Promise<boolean> {
  return (await db.read(`select from users where id = $1 and ${SIGNED_IN}`, [id])).length > 0;
}

export function lockSignedInUsersOf(tx: Queryable, provider: string): Promise<User[]> {
  const match = `outside is not null and outside ->> 'provider' = $1`;
  return tx.read<User>(`${SELECT} where ${match} and ${SIGNED_IN} for update`, [provider]);
}

/** The signed-in users who have any of `roles`, and no second factor. */
export function lockSignedInUsersWithoutFactor(tx: Queryable, roles: string[]): Promise<User[]> {
  const match = `second_factor is null and definition -> 'roles' ?| $1`;
  return tx.read<User>(`${SELECT} where ${match} and ${SIGNED_IN} for update`, [roles]);
}

/** `keys` and the result's keys are `usernameKey`s, here and in `userVersions`. */
export async function findUsers(db: Reader, keys: string[]): Promise<Map<string, User>> {
  const found = await db.read<User>(`${SELECT} where username_key = any ($1)`, [keys]);
  return new Map(found.map((user) => [usernameKey(user.definition.username), user]));
}

export async function userVersions(db: Reader, keys: string[]): Promise<Map<string, string>> {
  const rows = await db.read<{ key: string; xmin: string }>(
    'select username_key as key, xmin from users where username_key = any ($1)',
    [keys],
  );
  return new Map(rows.map(({ key, xmin }) => [key, xmin]));
}

export async function findUserById(db: Reader, id: string): Promise<User | undefined> {
  return (await db.read<User>(`${SELECT} where id = $1`, [id]))[0];
}

/** `rows` is a query for rows with a `userId`. Returns each with its user, read in one statement. */
export async function findWithUsers<Row>(
  db: Reader,
  rows: string,
  values: unknown[],
): Promise<(Row & { user: User })[]> {
  const found = await db.read<Row & { user: Omit<User, 'createdAt'> & { createdAt: string } }>(
    `select given.*, row_to_json(found) as user from (${rows}) as given, lateral (${SELECT} where id = given."userId") as found`,
    values,
  );
  return found.map((row) => ({ ...row, user: { ...row.user, createdAt: new Date(row.user.createdAt) } }));
}

/**
 * To "hold" a user is to read their row and keep it from changing until the transaction ends. A change that revokes the
 * user's tokens then sees whatever the transaction has issued. Lock order: hold the user before any of their grants.
 *
 * The lock is not a shared lock: PostgreSQL lets shared locks overtake a waiting exclusive lock, so a user who kept
 * refreshing could never be disabled.
 */
export async function holdUser(tx: Queryable, id: string): Promise<User | undefined> {
  return (await tx.read<User>(`${SELECT} where id = $1 for no key update`, [id]))[0];
}

/** `idsSql` selects the users' ids, so that they need not be read first. */
export function holdUsersOf(
  tx: Queryable,
  idsSql: string,
  values: unknown[],
  ifLocked: 'skip locked' | '' = '',
): Promise<User[]> {
  return tx.read<User>(`${SELECT} where id = any (array(${idsSql})) for no key update ${ifLocked}`, values);
}

/** For changing the user. Waits for every transaction that holds the user. */
export async function lockUser(tx: Queryable, username: string): Promise<User | undefined> {
  return (await tx.read<User>(`${SELECT} where username_key = $1 for update`, [usernameKey(username)]))[0];
}

export async function lockUserById(tx: Queryable, id: string): Promise<User | undefined> {
  return (await tx.read<User>(`${SELECT} where id = $1 for update`, [id]))[0];
}

/** Returns the user names, by id. */
export async function lockUsersById(tx: Queryable, ids: string[]): Promise<Map<string, string>> {
  const sql = `select id, definition ->> 'username' as name from users where id = any ($1) for update`;
  const rows = ids.length > 0 ? await tx.read<{ id: string; name: string }>(sql, [ids]) : [];
  return new Map(rows.map(({ id, name }) => [id, name]));
}

/** Keyset pagination of users, clients or API keys: up to `limit` entries whose names sort after `after`. */
export type Pagination = { after?: string | undefined; limit: number };

export function listUsers(db: Reader, { after = '', limit }: Pagination): Promise<User[]> {
  return db.read<User>(`${SELECT} where username_key > $1 order by username_key limit $2`, [usernameKey(after), limit]);
}

/** Only local users. */
export function lockUsersOtherThan(tx: Queryable, usernames: string[]): Promise<User[]> {
  return tx.read<User>(
    `${SELECT} where username_key <> all ($1) and outside is null order by username_key for update`,
    [usernames.map(usernameKey)],
  );
}

export async function putUsers(tx: Queryable, users: User[]): Promise<void> {
  if (users.length === 0) return;
  await tx.query(
    `insert into users (id, username_key, definition, password_hash, disabled, handle, created_at, outside, confirmed_email)
     select * from jsonb_to_recordset($1) as given (id text, key text, definition jsonb, "passwordHash" text,
       disabled boolean, handle text, "createdAt" timestamptz, outside jsonb, "confirmedEmail" text)
     on conflict (id) do update set username_key = excluded.username_key, definition = excluded.definition,
       password_hash = excluded.password_hash, disabled = excluded.disabled, handle = excluded.handle,
       outside = excluded.outside, confirmed_email = excluded.confirmed_email`,
    [JSON.stringify(users.map((user) => ({ ...user, key: usernameKey(user.definition.username) })))],
  );
}

/** Stores a new hash of the same password, so no token ends. Does nothing if the hash has changed since it was read. */
export async function upgradePasswordHash(db: Queryable, { id, passwordHash }: User, hash: string): Promise<void> {
  await db.query('update users set password_hash = $3 where id = $1 and password_hash = $2', [id, passwordHash, hash]);
}

export async function deleteUsers(tx: Queryable, ids: string[]): Promise<void> {
  await tx.query('delete from users where id = any ($1)', [ids]);
}

export async function saveConfirmedEmail(tx: Queryable, id: string, email: string): Promise<void> {
  await tx.query('update users set confirmed_email = $2 where id = $1', [id, email]);
}
