// The console learns what a change would end by making it and rolling it back, so its warnings cannot drift from the rules.

import type { Queryable } from '@keyturn/shared/service';
import { ADMIN_ROLE } from '../model/apis/built-in.js';
import { countEnded } from '../model/failover/journal.js';
import { describeReason, type StoredReason } from '../platform/audit/ending-reasons.js';
import type { Change, Review } from '../platform/changes/change.js';
import { ConflictError } from '../platform/errors/operator-errors.js';

/** `revoked` says whose access tokens end, and why. `ended` counts the rest by kind, such as `session` or `grant`. */
export type Consequences = {
  revoked: { kind: string; reason: string; count: number }[];
  ended: Record<string, number>;
};

export class UnconfirmedError extends Error {
  constructor(
    readonly consequences: Consequences,
    /** One word for each kind of thing that ends. Counts are left out, since they move while the operator reads. */
    readonly effects: string[],
  ) {
    super('The change has to be confirmed.');
  }
}

export type ReviewOptions = {
  ask: 'always' | 'if it ends something' | 'never';
  /** Whether the change ends something that leaves no trace in `Consequences`. */
  endsMore?: boolean;
  /** An extra check, which throws to refuse the change. It sees the database as the change leaves it. */
  check?: ((tx: Queryable) => Promise<void>) | undefined;
};

/** Throws `UnconfirmedError` as `ask` says, and refuses to leave the installation without an administrator. */
export function operatorReview(
  { ask, endsMore, check }: ReviewOptions,
  isConfirmed: (effects: string[]) => boolean,
): Review {
  return async (change, work) => {
    const { tx } = change;
    const hadAdministrator = await hasAdministrator(tx);
    const [last] = await tx.read<{ position: string }>(
      'select coalesce(max(position), 0) as position from revocations',
    );
    const result = await work();
    await check?.(tx);
    if (hadAdministrator && !(await hasAdministrator(tx))) {
      throw new ConflictError(
        `This would leave no administrator who can sign in. Give someone else the role ${ADMIN_ROLE} first.`,
      );
    }
    if (ask === 'never') return result;
    const consequences = await consequencesOf(change, last?.position);
    const effects = [
      ...new Set(consequences.revoked.map(({ kind }) => `tokens-of-${kind}`)),
      ...Object.keys(consequences.ended),
      ...(endsMore ? ['more'] : []),
    ];
    if ((ask === 'always' || effects.length > 0) && !isConfirmed(effects))
      throw new UnconfirmedError(consequences, effects);
    return result;
  };
}

/** An administrator who has not yet accepted their invitation does not count. */
async function hasAdministrator(tx: Queryable): Promise<boolean> {
  const rows = await tx.read(
    `select from users where definition -> 'roles' ? '${ADMIN_ROLE}' and not disabled and (
       password_hash is not null
       or exists (select from passkeys where user_id = users.id and signs_in_alone and outside is null)
       or exists (select from providers where name = outside ->> 'provider' and not providers.disabled)
     ) limit 1`,
  );
  return rows.length > 0;
}

async function consequencesOf(change: Change, after: string | undefined): Promise<Consequences> {
  const revoked = await change.tx.read<StoredReason & { kind: string; count: number }>(
    `select kind, reason_code, reason, count(distinct id)::int from revocations where position > $1 and kind <> 'grant'
     group by kind, reason_code, reason order by kind, reason`,
    [after],
  );
  return {
    revoked: revoked.map((each) => ({ kind: each.kind, reason: describeReason(each), count: each.count })),
    ended: await countEnded(change),
  };
}
