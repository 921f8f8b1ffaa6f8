import type { Queryable, Reader } from '@keyturn/shared/service';
import { WriteBehind } from '../../platform/write-behind.js';

const MAX_PENDING = 10_000;

/** One running guard, as it last described itself to the feed. */
export type ApiInstance = { api: string; instance: string; address: string; kids: string[]; seenAt: Date };

/** Collects the guards' polls of the feed, so that a thousand polls cost one write. */
export class InstanceLog extends WriteBehind<ApiInstance> {
  constructor() {
    super({ write: saveInstances, ifWriteFails: 'keep', maxKeys: MAX_PENDING });
  }

  note(instance: ApiInstance): void {
    this.put(`${instance.api} ${instance.instance}`, () => instance);
  }
}

async function saveInstances(db: Queryable, instances: ApiInstance[]): Promise<void> {
  await db.query(
    `insert into api_instances (api, instance, address, kids, seen_at)
     select * from jsonb_to_recordset($1) as seen (api text, instance text, address text, kids text[], "seenAt" timestamptz)
     order by api, instance
     on conflict (api, instance) do update set address = excluded.address, kids = excluded.kids, seen_at = excluded.seen_at
     where api_instances.seen_at <= excluded.seen_at`,
    [JSON.stringify(instances)],
  );
}

export function allInstances(db: Reader): Promise<ApiInstance[]> {
  return db.read<ApiInstance>(
    'select api, instance, address, kids, seen_at as "seenAt" from api_instances order by api, instance',
  );
}
