import { z } from 'zod';
import { PATHS } from '../../../packages/auth-server/dist/platform/paths.js';
import { wholeNumber } from '../figures.js';
import { send } from '../http.js';
import { expectOk } from '../oauth-client.js';
import { Scope } from '../scope.js';
import { atMost, contest, type Entry, holdsAtSize, type Result, resultTable, timesAsFast } from './contest.js';
import { APIS, basic, nth } from './names.js';
import type { Bench, Scenario, Target } from './scenario.js';
import { startKeyturn, startPeer } from './servers.js';
import type { Site } from './site.js';
import { slowLink } from './slow-link.js';
import { WORKS, type WorkName } from './works.js';
import { saveRequests } from './wrk.js';

const ROUND_TRIP_MS = 5;

const USUAL: WorkName[] = ['Refresh', 'Introspection', 'API key for a token', 'Password'];
const ENDINGS: WorkName[] = ['Revocation', 'Sign-out'];

type Entries = [title: string, entry: Entry][];

async function entriesFor(
  bench: Bench,
  site: Site,
  suffix: string,
  names: WorkName[],
  roundTripMs: number,
): Promise<Entries> {
  const settings = roundTripMs > 0 ? await slowLink(bench.scope, site.url, roundTripMs) : {};
  const entries: Entries = [];
  const server = await startKeyturn(bench, `Keyturn${suffix}`, site, settings);
  for (const name of names)
    entries.push([name + suffix, { server, work: await WORKS[name](bench, site), title: name + suffix }]);
  await site.installation.db.query('analyze grants, sessions');
  return entries;
}

/** Today's code and the baseline's, and `more`. */
async function compare(
  bench: Bench,
  names: WorkName[],
  roundTripMs: number,
  more: Entries = [],
): ReturnType<typeof contest<string>> {
  const { usual, baseline } = bench;
  const entries = [
    ...(await entriesFor(bench, usual, '', names, roundTripMs)),
    ...(baseline ? await entriesFor(bench, baseline, `, ${baseline.commit}`, names, roundTripMs) : []),
    ...more,
  ];
  return contest(bench, Object.fromEntries(entries.sort(([a], [b]) => a.localeCompare(b, 'en'))));
}

/** It can introspect only opaque tokens, which it looks up in its own memory. That holds about a thousand. */
async function oidcProviderIntrospection(bench: Bench): Promise<Entries> {
  const { clients, secret } = bench.usual;
  const title = 'Introspection, oidc-provider';
  const server = await startPeer(bench, title, 'oidc-provider', { clients: String(clients), secret, format: 'opaque' });
  const credential = basic(nth('client', 0), secret);
  const form = { grant_type: 'client_credentials', resource: APIS.ES256.audience, scope: APIS.ES256.scope };
  const questions = [];
  while (questions.length < 500) {
    const { body } = expectOk(title, await send(server.origin + PATHS.token, credential, form));
    questions.push({
      credential,
      form: { token: z.object({ access_token: z.string() }).parse(JSON.parse(body)).access_token },
    });
  }
  const work = {
    path: '/token/introspection',
    success: '"active":true',
    file: await saveRequests(bench.scope, questions),
  };
  return [[title, { server, work }]];
}

function againstBaseline(
  { baseline }: Bench,
  of: (name: string) => Result,
  factors: Partial<Record<WorkName, number>>,
  where = '',
): Target[] {
  if (baseline === undefined) return [];
  return Object.entries(factors).map(([name, factor]) =>
    timesAsFast(`${name}${where}, against ${baseline.commit}`, of(name), of(`${name}, ${baseline.commit}`), factor),
  );
}

function refusalLines(results: Result[]): string[] {
  return results
    .filter(({ refused }) => refused > 0)
    .flatMap(({ title, refused }) => ['', `${title}: ${wholeNumber(refused)} requests got 503.`]);
}

export const databaseWork: Scenario = {
  name: 'database',
  title: 'Requests that reach the database',
  async run(bench) {
    const sized: WorkName[] = ['Refresh', 'Introspection'];
    const more = [
      ...(await entriesFor(bench, bench.large, ', large', sized, 0)),
      ...(await oidcProviderIntrospection(bench)),
    ];
    const { all, of } = await compare(bench, USUAL, 0, more);
    return {
      lines: resultTable('Request', all, 'postgresMicros'),
      targets: [
        ...sized.map((name) => holdsAtSize(name, of(`${name}, large`), of(name))),
        ...againstBaseline(bench, of, { Refresh: 1.5, Introspection: 2.5 }),
      ],
    };
  },
};

export const network: Scenario = {
  name: 'network',
  title: `The same, with ${ROUND_TRIP_MS} ms to the database`,
  async run(bench) {
    const { all, of } = await compare(bench, ['Refresh', 'Introspection', 'API key for a token'], ROUND_TRIP_MS);
    const where = ` at ${ROUND_TRIP_MS} ms`;
    const commit = bench.baseline?.commit;
    const latency = commit
      ? [
          atMost(
            `Refresh's median latency${where}, against ${commit}`,
            of('Refresh').p50Ms,
            of(`Refresh, ${commit}`).p50Ms,
            0.5,
          ),
        ]
      : [];
    return {
      lines: resultTable('Request', all, 'postgresMicros'),
      targets: [...againstBaseline(bench, of, { Refresh: 1.5 }, where), ...latency],
    };
  },
};

export const revocations: Scenario = {
  name: 'revocations',
  title: 'Revocations and sign-outs',
  async run(bench) {
    // Servers that were left running would follow every change of the next ones.
    const scope = new Scope();
    bench.scope.defer(() => scope.close());
    const near = await compare({ ...bench, scope }, ENDINGS, 0);
    await scope.close();
    const far = await compare(bench, ENDINGS, ROUND_TRIP_MS);
    const where = ` at ${ROUND_TRIP_MS} ms`;
    const sustained = ENDINGS.map((name) => {
      const { rate, refused } = far.of(name);
      return {
        what: `${name}s a second${where}`,
        wanted: '500, and no 503',
        measured: `${wholeNumber(rate)}, and ${refused}`,
        met: rate >= 500 && refused === 0,
      };
    });
    const twice = { Revocation: 2, 'Sign-out': 2 };
    return {
      lines: [
        ...resultTable('Request', near.all, 'postgresMicros'),
        ...refusalLines(near.all),
        '',
        ...resultTable(`With ${ROUND_TRIP_MS} ms to the database`, far.all, 'postgresMicros'),
        ...refusalLines(far.all),
      ],
      targets: [
        ...againstBaseline(bench, near.of, twice),
        ...againstBaseline(bench, far.of, twice, where),
        ...sustained,
      ],
    };
  },
};
