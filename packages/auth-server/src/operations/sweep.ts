import type { Queryable } from '@keyturn/shared/service';
import { JOURNAL_KEPT_MS } from '../model/failover/journal.js';
import { COUNTED_DAYS } from '../platform/audit/counts.js';
import { unpackAuditBatches } from '../platform/audit/store.js';
import { DAY, HOUR } from '../platform/time.js';

const BATCH = 2_000;

/** A row is deleted when `column` is more than `keepMs` in the past. */
type Expiry = {
  table: string;
  column: string;
  keepMs?: number;
  only?: string;
  /**
   * SQL for the time until which other rows need this row. If that is still to come, it is stored in `kept_until`, and
   * the row stays.
   */
  neededUntil?: string;
};

const SESSION_NEEDED_UNTIL = `greatest(
  (select max(expires_at) from grants where user_id = sessions.user_id and session_id = sessions.id and ended_at is null),
  (select max(expires_at) from app_sign_ins where session_id = sessions.id))`;

function expiries(auditRetentionMs: number): Expiry[] {
  return [
    { table: 'api_instances', column: 'seen_at', keepMs: DAY },
    { table: 'api_keys', column: 'expires_at', keepMs: 90 * DAY },
    { table: 'app_sign_ins', column: 'expires_at' },
    { table: 'audit_events', column: 'at', keepMs: auditRetentionMs },
    // Kept past their expiry, so that a late replay still revokes the code's tokens.
    { table: 'authorization_codes', column: 'expires_at', keepMs: DAY },
    { table: 'client_refusals', column: 'last_at', keepMs: 7 * DAY },
    { table: 'device_codes', column: 'expires_at', keepMs: HOUR },
    { table: 'familiar_sources', column: 'expires_at' },
    { table: 'former_apis', column: 'expires_at' },
    { table: 'grants', column: 'expires_at' },
    { table: 'kept_forms', column: 'expires_at' },
    // Normally the dispatcher deletes an expired message. This is for messages whose kind is no longer in use.
    { table: 'outbox', column: 'expires_at', keepMs: 7 * DAY },
    { table: 'password_links', column: 'expires_at' },
    { table: 'provider_sign_ins', column: 'expires_at' },
    { table: 'pushed_requests', column: 'expires_at' },
    { table: 'revocations', column: 'expires_at' },
    { table: 'secret_uses', column: 'expires_at', keepMs: 90 * DAY },
    { table: 'sessions', column: 'greatest(expires_at, kept_until)', neededUntil: SESSION_NEEDED_UNTIL },
    { table: 'sign_in_counts', column: 'day', keepMs: COUNTED_DAYS * DAY },
    // A revoked key stays for good, so that it cannot be imported again.
    { table: 'signing_keys', column: 'remove_at', keepMs: 400 * DAY, only: `state = 'removed'` },
    // Only a replica of 06218f2 adds spare keys, and it uses none older than this.
    { table: 'spare_keys', column: 'made_at', keepMs: 2 * DAY },
    { table: 'spent_proofs', column: 'expires_at' },
    { table: 'throttles', column: 'clear_at' },
    { table: 'traded_tokens', column: 'expires_at' },
    // Last, since deleting a row of another table can add one here.
    { table: 'endings', column: 'at', keepMs: JOURNAL_KEPT_MS },
  ];
}

/** Deletes in short transactions that skip locked rows, so it delays no request, and replicas can sweep at once. */
export async function sweep(db: Queryable, now: number, auditRetentionMs: number, signal?: AbortSignal): Promise<void> {
  for (const expiry of expiries(auditRetentionMs)) {
    let done = BATCH;
    while (done === BATCH && !signal?.aborted)
      done = (await db.query(batchSql(expiry), [new Date(now - (expiry.keepMs ?? 0))])).length;
  }
  // Last, since a batch that a command of 06218f2 left can be too large for a server's time limit.
  await unpackAuditBatches(db, signal);
}

/** The statement returns a row for each row that it has deleted or kept. */
function batchSql({ table, column, only = 'true', neededUntil }: Expiry): string {
  const due = `from ${table} where ${column} < $1 and ${only} order by ${column} limit ${BATCH} for update skip locked`;
  if (neededUntil === undefined)
    return `delete from ${table} where ctid = any (array(select ctid ${due})) returning true`;
  return `with due as (select ctid as place, ${neededUntil} as until ${due}),
      kept as (update ${table} set kept_until = ${neededUntil} where ctid = any (array(select place from due where until >= $1))),
      gone as (delete from ${table} where ctid = any (array(select place from due where until is null or until < $1)))
    select from due`;
}
