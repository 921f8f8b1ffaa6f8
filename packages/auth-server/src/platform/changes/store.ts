import { OperatorError, type Queryable, type Reader } from '@keyturn/shared/service';

/** The settings that all servers and commands must agree on. Each server stores its own at start, so the last wins. */
export type Policy = {
  issuer: string;
  keyRotationMs: number;
  keyLeadMs: number;
  maxStalenessMs: number;
  secondFactorRoles: string[];
  /** Absent until a server of this release has started. */
  sessionTtlMs?: number;
  /** The scopes that a self-registered client may have, as of the last time that self-registration was on. */
  registrationScopes?: string[];
  /** The hosts whose client ID metadata documents are accepted. Absent if such documents were never turned on. */
  clientMetadataHosts?: string[];
  sendsMail?: true;
};

/** A point in the database's history. */
export type ChangeCursor = { seq: number; tag: string };

export type Head = ChangeCursor & { catalogSeq: number; dataKeyId: string };

/** How many changes the database and each replica remember. A replica or guard that is further behind reloads all. */
export const REMEMBERED_CHANGES = 10_000;

const HEAD = 'seq::float8, tag, catalog_seq::float8 as "catalogSeq", data_key_id as "dataKeyId"';

function only<Row>([row]: Row[]): Row {
  if (row === undefined) throw new OperatorError('The database was emptied. Restore it, or restart the server.');
  return row;
}

export async function findWrappedDataKey(db: Reader): Promise<string | undefined> {
  const [row] = await db.read<{ wrapped: string }>('select wrapped_data_key as wrapped from installation');
  return row?.wrapped;
}

export async function readWrappedDataKey(db: Reader): Promise<string> {
  return only(await db.read<{ wrapped: string }>('select wrapped_data_key as wrapped from installation')).wrapped;
}

/** Takes the change lock for the rest of the transaction, if it is free. `tag` identifies the last change. */
export async function tryLockInstallation(tx: Queryable): Promise<{ isLocked: boolean; tag: string }> {
  return only(
    await tx.read<{ isLocked: boolean; tag: string }>(
      'select exists (select from installation for no key update skip locked) as "isLocked", tag from installation',
    ),
  );
}

/** If several processes do this at once, the first wins and the others change nothing. */
export async function createInstallation(
  db: Queryable,
  dataKey: { id: string; wrapped: string },
  policy: Policy,
  tag: string,
): Promise<void> {
  await db.query(
    `with founded as (
       insert into installation (data_key_id, wrapped_data_key, policy, tag) values ($1, $2, $3, $4)
       on conflict do nothing returning seq, tag
     ) insert into changes select * from founded`,
    [dataKey.id, dataKey.wrapped, policy, tag],
  );
}

export async function saveDataKey(tx: Queryable, id: string, wrapped: string): Promise<void> {
  await tx.query('update installation set data_key_id = $1, wrapped_data_key = $2', [id, wrapped]);
}

export async function readPolicy(db: Reader): Promise<Policy> {
  return only(await db.read<{ policy: Policy }>('select policy from installation')).policy;
}

export async function savePolicy(tx: Queryable, policy: Policy): Promise<void> {
  await tx.query('update installation set policy = $1, catalog_seq = seq', [policy]);
}

export async function readHead(db: Reader): Promise<Head> {
  return only(await db.read<Head>(`select ${HEAD} from installation`));
}

/** The newest change's tag alone, which a replica asks for twenty times a second. */
export async function readTag(db: Reader): Promise<string> {
  return only(await db.read<{ tag: string }>('select tag from installation')).tag;
}

/** Gives the change its sequence number. The update blocks all other changes until the transaction ends. */
export async function advanceHead(tx: Queryable, tag: string): Promise<Head & { policy: Policy }> {
  return only(
    await tx.query<Head & { policy: Policy }>(
      `with head as (update installation set seq = seq + 1, tag = $1 returning *),
         remembered as (insert into changes select seq, tag from head),
         forgotten as (delete from changes where seq = (select seq from head) - $2)
       select ${HEAD}, policy from head`,
      [tag, REMEMBERED_CHANGES],
    ),
  );
}

export async function markCatalogChanged(tx: Queryable): Promise<void> {
  await tx.query('update installation set catalog_seq = seq where catalog_seq <> seq');
}

export function cursorsFrom(db: Reader, seq: number): Promise<ChangeCursor[]> {
  return db.read<ChangeCursor>('select seq::float8, tag from changes where seq >= $1 order by changes.seq', [seq]);
}
