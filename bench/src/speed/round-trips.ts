import { OperatorError } from '@keyturn/shared/service';
import { PATHS } from '../../../packages/auth-server/dist/platform/paths.js';
import { percentile, table } from '../figures.js';
import { describeReply, type Reply, send } from '../http.js';
import { expectOk, tokensOf } from '../oauth-client.js';
import { atMost } from './contest.js';
import { apiKeys, signedInBrowsers } from './credentials.js';
import { APIS, basic, WEB_APP } from './names.js';
import type { Bench, Scenario } from './scenario.js';
import { startKeyturn } from './servers.js';
import type { Site } from './site.js';
import { slowLink } from './slow-link.js';

/** So long that all else which a request does takes less. */
const ROUND_TRIP_MS = 25;

const { name: API, scope: SCOPE } = APIS.ES256;

/** By request, how many round trips to the database a lone one waits for: its time, in whole round trips. */
async function count(bench: Bench, title: string, site: Site): Promise<Map<string, number>> {
  const { origin } = await startKeyturn(bench, title, site, await slowLink(bench.scope, site.url, ROUND_TRIP_MS));
  const browsers = await signedInBrowsers(site, bench.rounds + 1);
  await site.installation.db.query('insert into consents select unnest($1::text[]), $2, $3 on conflict do nothing', [
    browsers.map(({ userId }) => userId),
    WEB_APP.id,
    [SCOPE],
  ]);
  const [api_key = ''] = await apiKeys(site, 1);
  const asApp = basic(WEB_APP.id, site.secret);
  const query = new URLSearchParams({ response_type: 'code', client_id: WEB_APP.id, scope: SCOPE });

  const samples = new Map<string, number[]>();
  async function timed(name: string, request: () => Promise<Reply>): Promise<Reply> {
    const startedAt = performance.now();
    const reply = await request();
    samples.set(name, [...(samples.get(name) ?? []), Math.floor((performance.now() - startedAt) / ROUND_TRIP_MS)]);
    return reply;
  }
  for (const { cookie } of browsers) {
    const back = await timed("A returning user's `/authorize`", () =>
      send(`${origin}${PATHS.authorization}?${query}`, undefined, undefined, { cookie }),
    );
    const code = URL.parse(back.headers?.location ?? '')?.searchParams.get('code');
    if (!code) throw new OperatorError(`${title} gave no code, but ${describeReply(back)}`);
    const first = await timed('Redeeming a code', () =>
      send(origin + PATHS.token, asApp, { grant_type: 'authorization_code', code }),
    );
    const refresh = { grant_type: 'refresh_token', refresh_token: tokensOf(title, first).refresh_token };
    expectOk(title, await timed('Refresh', () => send(origin + PATHS.token, asApp, refresh)));
    expectOk(
      title,
      await timed('Trading an API key', () =>
        send(origin + PATHS.credentialExchange, basic(API, site.secret), { api_key }),
      ),
    );
  }
  return new Map([...samples].map(([name, counts]) => [name, percentile(counts, 50)]));
}

export const roundTrips: Scenario = {
  name: 'round-trips',
  title: 'Round trips to the database',
  async run(bench) {
    const { usual, baseline } = bench;
    const ours = await count(bench, 'Keyturn', usual);
    const theirs = baseline && (await count(bench, baseline.commit, baseline));
    const rows = [...ours].map(([name, trips]) => [name, trips, ...(theirs ? [theirs.get(name) ?? Number.NaN] : [])]);
    const refresh = ours.get('Refresh') ?? Number.NaN;
    return {
      lines: table([['Request', 'Round trips', ...(baseline ? [baseline.commit] : [])], ...rows]),
      targets: [
        { what: 'Round trips of a refresh', wanted: 'at most 3', measured: String(refresh), met: refresh <= 3 },
        ...[...(theirs ?? [])].map(([name, trips]) =>
          atMost(`Round trips: ${name}`, ours.get(name) ?? Number.NaN, trips, 0.5),
        ),
      ],
    };
  },
};
