import { sweepUnusedClients } from '../../../../packages/auth-server/dist/oauth/registration/upkeep.js';
import { applySetup } from '../../../../packages/auth-server/dist/operations/setup/apply.js';
import { parseSetup } from '../../../../packages/auth-server/dist/operations/setup/definition.js';
import { sweep } from '../../../../packages/auth-server/dist/operations/sweep.js';
import { openInstallation } from '../../../../packages/auth-server/dist/platform/installation/open.js';
import { readConfig } from '../../../../packages/auth-server/dist/platform/settings/config.js';
import { OPERATOR } from '../../cluster.js';
import { table, wholeNumber } from '../../figures.js';
import type { Bench, Scenario } from '../scenario.js';
import { startKeyturn } from '../servers.js';
import { type Scan, type Statement, statementsOf } from './statements.js';
import { TOUR_SETTINGS, tour, tourSetup } from './tour.js';

/** A scan may read this many rows, or this many for each that its statement yields. */
const SPARE_ROWS = 1_000;
const ROWS_FOR_EACH = 5;
/** The server writes what it has gathered in memory once a second. */
const BATCHES_MS = 1_200;

/** Statements that are meant to read a whole table, or a part of fixed size. */
const LONG_READS = [
  // One row a guard, swept once a minute. An index would be rewritten at every poll.
  /^delete from api_instances where ctid/,
  // These follow a change to the APIs, clients or keys.
  /^select count\(\*\)::int from clients$/,
  /from clients where not string_to_array/,
  /^select distinct definition ->> 'id_token_signed_response_alg'/,
  // The console counts the newest sign-ins for its chart, and offers the names that it finds in a sample.
  / from audit_events .* limit \$3\) as newest /,
  / limit 2000\) as sample,/,
];

function isMeant({ sql }: Statement, { index }: Scan): boolean {
  // An operator's search of a short time span reads that span by its index, and sorts it to make a page.
  if (index === 'audit_events_at') return sql.startsWith('select');
  return LONG_READS.some((pattern) => pattern.test(sql));
}

export type Waste = Statement & Scan & { isMeant: boolean };

/** Serves the tour's requests from the large database and sweeps it, and gives every statement that this ran. */
export async function tourStatements(
  bench: Pick<Bench, 'scope' | 'serverCore' | 'postgresPid' | 'large'>,
): Promise<Statement[]> {
  const { scope, large, postgresPid } = bench;
  await applySetup(large.installation, OPERATOR, parseSetup(tourSetup(large)));
  return statementsOf(large, postgresPid, async () => {
    await tour((await startKeyturn(bench, 'Keyturn', large, TOUR_SETTINGS)).origin, large);
    await scope.pause(BATCHES_MS);
    // The server itself would wait a minute for these.
    const config = readConfig(large.env);
    const installation = await openInstallation(config);
    scope.defer(installation.close);
    await sweep(installation.db, Date.now(), config.auditRetentionMs);
    await sweepUnusedClients(installation);
  });
}

/** The worst scan of each statement that reads far more than it yields. */
export function wasteIn(statements: Statement[]): Waste[] {
  const wasteful = statements.flatMap((statement) =>
    statement.scans
      .filter(({ read }) => read > Math.max(SPARE_ROWS, ROWS_FOR_EACH * statement.yielded))
      .map((scan) => ({ ...statement, ...scan, isMeant: isMeant(statement, scan) })),
  );
  return [...new Map(wasteful.sort((a, b) => a.read - b.read).map((waste) => [waste.sql, waste])).values()];
}

export const plans: Scenario = {
  name: 'plans',
  title: 'Query plans',
  async run(bench) {
    const statements = await tourStatements(bench);
    const waste = wasteIn(statements);
    const different = new Set(statements.map(({ sql }) => sql)).size;
    const lines = [
      `Of ${wholeNumber(different)} different statements, ${waste.length} read over ${wholeNumber(SPARE_ROWS)} rows ` +
        `and over ${ROWS_FOR_EACH} times what they yield.`,
    ];
    const rows = waste.map(({ sql, table: name, kind, index, read, ms, isMeant }) => [
      `\`${sql
        .replace(/^select .{50,}? from/, 'select … from')
        .slice(0, 80)
        .replaceAll('|', '\\|')}\``,
      `${kind} of ${index ?? name}`,
      read,
      ms,
      isMeant ? 'yes' : '**no**',
    ]);
    if (rows.length > 0) lines.push('', ...table([['Statement', 'Plan', 'Rows', 'ms', 'Meant'], ...rows]));
    const unmeant = waste.filter(({ isMeant }) => !isMeant).length;
    const what = 'Statements that lack an index, large';
    return { lines, targets: [{ what, wanted: '0', measured: String(unmeant), met: unmeant === 0 }] };
  },
};
