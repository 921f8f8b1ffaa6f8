import { createHash } from 'node:crypto';
import type { Queryable } from '@keyturn/shared/service';
import type { Clock } from '../../platform/time.js';

const KEPT_PER_CLIENT = 20;
const MAX_PENDING = 500;

/** As the log has it. `setting` names what would allow the request. */
export type Refusal = { route: string; error: string; [detail: string]: string | undefined };

export type CountedRefusal = { refusal: Refusal; count: number; lastAt: Date };

/** Gathers the refusals of known clients. Anyone can cause them at any rate, so past a limit they are dropped. */
export class RefusalLog {
  readonly #clock: Clock;
  readonly #isClient: (id: string) => boolean;
  #pending = new Map<string, CountedRefusal & { clientId: string }>();
  #perClient = new Map<string, number>();

  constructor(clock: Clock, isClient: (id: string) => boolean) {
    this.#clock = clock;
    this.#isClient = isClient;
  }

  note(clientId: string, refusal: Refusal): void {
    if (!this.#isClient(clientId)) return;
    const key = JSON.stringify([clientId, refusal]);
    const earlier = this.#pending.get(key);
    const kinds = (this.#perClient.get(clientId) ?? 0) + (earlier ? 0 : 1);
    if (!earlier && (kinds > KEPT_PER_CLIENT || this.#pending.size >= MAX_PENDING)) return;
    this.#perClient.set(clientId, kinds);
    this.#pending.set(key, { clientId, refusal, count: (earlier?.count ?? 0) + 1, lastAt: new Date(this.#clock()) });
  }

  async flush(db: Queryable): Promise<void> {
    const rows = [...this.#pending].map(([key, row]) => ({
      ...row,
      key: createHash('sha256').update(key).digest('base64url'),
    }));
    const clientIds = [...this.#perClient.keys()];
    [this.#pending, this.#perClient] = [new Map(), new Map()];
    if (rows.length === 0) return;
    await db.query(
      `insert into client_refusals
       select * from jsonb_to_recordset($1) as given ("clientId" text, key text, refusal jsonb, count bigint, "lastAt" timestamptz)
       order by "clientId", key
       on conflict (client_id, key) do update set count = client_refusals.count + excluded.count, last_at = excluded.last_at`,
      [JSON.stringify(rows)],
    );
    await db.query(
      `delete from client_refusals where ctid = any (array(
         select surplus.ctid from unnest($1::text[]) as client (id), lateral (
           select ctid from client_refusals where client_id = client.id and key not in (
             select key from client_refusals where client_id = client.id order by last_at desc limit $2
           ) for update skip locked
         ) as surplus))`,
      [clientIds, KEPT_PER_CLIENT],
    );
  }
}

/** Newest first. Those of a deleted client with the same id are left out. */
export function refusalsOf(db: Queryable, clientId: string): Promise<CountedRefusal[]> {
  return db.query<CountedRefusal>(
    `select refusal, count::float8, last_at as "lastAt" from client_refusals
     where client_id = $1 and last_at >= (select created_at from clients where id = $1) order by last_at desc`,
    [clientId],
  );
}
