import type { Queryable } from '@keyturn/shared/service';
import type { Actor, Change } from '../changes/change.js';

export type AuditEvent = {
  at: Date;
  /** The kind of thing and what happened to it, such as `user.updated`. */
  event: string;
  actor: string;
  subject?: string | undefined;
  address?: string | undefined;
  /** Never a secret. */
  details: object;
};

export type StoredAuditEvent = AuditEvent & { id: number };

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

export async function recordEvents(db: Queryable, events: AuditEvent[]): Promise<void> {
  await db.query(
    `insert into audit_events (at, event, actor, subject, address, details)
     select * from jsonb_to_recordset($1)
       as given (at timestamptz, event text, actor text, subject text, address text, details jsonb)`,
    [JSON.stringify(events)],
  );
}

export function recordChange(change: Change, event: string, subject?: string, details: object = {}): Promise<void> {
  return recordChanges(change, [{ event, subject, details }]);
}

/** They commit or roll back with the change itself. An event's own `actor` counts before the change's. */
export async function recordChanges(
  { tx, now, actor, batchesAudit }: Change,
  events: (Pick<AuditEvent, 'event' | 'subject' | 'details'> & { actor?: Actor | undefined })[],
): Promise<void> {
  if (events.length === 0) return;
  const at = new Date(now);
  if (batchesAudit) {
    await tx.deferred.query(
      'insert into audit_batches (at, actor, address, events, place) select $1, $2, $3, $4, count(*) from audit_batches',
      [at, actor.name, actor.address, JSON.stringify(events)],
    );
    return;
  }
  await recordEvents(
    tx.deferred,
    events.map(({ actor: { name, address } = actor, ...event }) => ({ ...event, at, actor: name, address })),
  );
}

/** Moves what changes with `batchesAudit` have recorded into the audit log. Any number of processes may do so at once. */
export async function unpackAuditBatches(db: Queryable): Promise<void> {
  await db.query(
    `with batches as (delete from audit_batches returning *)
     insert into audit_events (at, actor, address, event, subject, details)
     select at, actor, address, event, subject, details from batches,
       rows from (jsonb_to_recordset(events::jsonb) as (event text, subject text, details jsonb)) with ordinality as given
     order by at, place, ordinality`,
  );
}

/** Newest first. */
export function searchAudit(db: Queryable, query: AuditQuery): Promise<StoredAuditEvent[]> {
  return db.query<StoredAuditEvent>(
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
