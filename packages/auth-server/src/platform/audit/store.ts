import { setTimeout as sleep } from 'node:timers/promises';
import type { Queryable, Reader, Transaction } from '@keyturn/shared/service';
import type { Actor, Change } from '../changes/change.js';
import { SECOND } from '../time.js';
import type { AuditEvent } from './events.js';

/** When an event happened, who caused it, and from which IP address. */
export type AuditContext = { at: Date; actor: string; address?: string | undefined };

export type AuditEntry = AuditEvent & AuditContext;

/** Another release may have written the entry, so its name and details can be anything. */
export type StoredAuditEvent = AuditContext & {
  id: number;
  event: string;
  subject?: string | undefined;
  details: object;
};

/** The event's own `actor`, if given, overrides the change's. */
type ChangeEvent = AuditEvent & { actor?: Actor | undefined };

export type AuditQuery = {
  /** A whole name, or the part before its dot. */
  event?: string | undefined;
  actor?: string | undefined;
  subject?: string | undefined;
  since?: Date | undefined;
  /** Only events older than the one with this id. */
  before?: number | undefined;
  limit: number;
};

/** About a thousand entries. */
const LARGE_CHANGE_BYTES = 100_000;
/** Together they keep a statement that indexes batches well within a server's time limit. */
const EVENTS_PER_BATCH = 1_000;
const BATCHES_PER_STATEMENT = 10;

const INSERT = `insert into audit_events (at, event, actor, subject, address, details)
  select * from jsonb_to_recordset($1)
    as given (at timestamptz, event text, actor text, subject text, address text, details jsonb)`;

const toJson = (events: AuditEvent[]): string => JSON.stringify(events.map((event) => ({ details: {}, ...event })));

/** For events that belong to no transaction. */
export async function recordEvents(db: Queryable, events: AuditEntry[]): Promise<void> {
  await db.query(INSERT, [toJson(events)]);
}

/** The entries commit or roll back with the transaction. */
export function enqueueEvents(tx: Transaction, events: AuditEntry[]): void {
  tx.enqueue(INSERT, [toJson(events)]);
}

export function recordChange(change: Change, event: ChangeEvent): void {
  recordChanges(change, [event]);
}

/** The entries commit or roll back with the change. */
export function recordChanges({ tx, now, actor, isBulk, afterCommit }: Change, events: ChangeEvent[]): void {
  if (events.length === 0) return;
  const at = new Date(now);
  if (isBulk) {
    afterCommit(indexBatchesOfChange);
    for (let start = 0; start < events.length; start += EVENTS_PER_BATCH) {
      tx.enqueue(
        `insert into audit_batches (at, actor, address, events, place)
         select $1, $2, $3, $4, coalesce(max(place) + 1, 0) from audit_batches`,
        [at, actor.name, actor.address, toJson(events.slice(start, start + EVENTS_PER_BATCH))],
      );
    }
    return;
  }
  enqueueEvents(
    tx,
    events.map(({ actor: { name, address } = actor, ...event }) => ({ ...event, at, actor: name, address })),
  );
}

/** A failure here does not undo the change. A server's sweep indexes the batches that are left. */
async function indexBatchesOfChange({ db }: { db: Queryable }): Promise<void> {
  try {
    const large = await db.read('select from audit_batches having sum(octet_length(events)) > $1', [
      LARGE_CHANGE_BYTES,
    ]);
    // Replicas get a second to load a large change first, because later revocations wait for that load.
    if (large.length > 0) await sleep(SECOND);
    await unpackAuditBatches(db);
  } catch {}
}

/** Moves the batches that bulk changes have stored into the audit log. Safe to run in several processes at once. */
export async function unpackAuditBatches(db: Queryable, signal?: AbortSignal): Promise<void> {
  for (let moved = BATCHES_PER_STATEMENT; moved === BATCHES_PER_STATEMENT && !signal?.aborted; ) {
    // It waits for a batch that another process is moving, so that the entries stay in order.
    const batches = await db.query(
      `with batches as (
         delete from audit_batches
         where id = any (array(select id from audit_batches order by at, place, id limit $1 for update)) returning *
       ), entries as (
         insert into audit_events (at, actor, address, event, subject, details)
         select at, actor, address, event, subject, details from batches,
           rows from (jsonb_to_recordset(events::jsonb) as (event text, subject text, details jsonb)) with ordinality as given
         order by at, place, ordinality
       ) select from batches`,
      [BATCHES_PER_STATEMENT],
    );
    moved = batches.length;
  }
}

/** Newest first. */
export function searchAudit(db: Reader, query: AuditQuery): Promise<StoredAuditEvent[]> {
  return db.read<StoredAuditEvent>(
    `select id::float8, at, event, actor, subject, address, details from audit_events
     where ($1::text is null or event = $1 or starts_with(event, $1 || '.'))
       and ($2::text is null or actor = $2)
       and ($3::text is null or lower(subject) = lower($3))
       and ($4::timestamptz is null or at >= $4)
       and ($5::bigint is null or id < $5)
     order by audit_events.id desc limit $6`,
    [query.event, query.actor, query.subject, query.since, query.before, query.limit],
  );
}

/** The first `limit` values of a column in alphabetical order. Each costs one step in the column's index. */
export async function distinctInAudit(db: Reader, column: 'event' | 'actor', limit: number): Promise<string[]> {
  const rows = await db.read<{ name: string }>(
    `with recursive found (name) as (
       select min(${column}) from audit_events
       union all select (select min(${column}) from audit_events where ${column} > name) from found where name is not null)
     select name from found where name is not null limit $1`,
    [limit],
  );
  return rows.map(({ name }) => name);
}
