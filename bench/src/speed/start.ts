import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { percentile, table } from '../figures.js';
import { Scope } from '../scope.js';
import { atMost } from './contest.js';
import { peakMegabytes } from './machine.js';
import type { Bench, Scenario, Target } from './scenario.js';
import { type Server, startKeyturn } from './servers.js';
import type { Site } from './site.js';
import { startOidcProvider } from './tokens.js';

const NO_DRAIN = { KEYTURN_DRAIN_TIME: '0s' };

type Sample = { readyMs: number; megabytes: number; versionMs: number };

async function measure(bench: Bench, startOne: (bench: Bench) => Promise<Server>, site?: Site): Promise<Sample> {
  bench.scope.checkRunning();
  const scope = new Scope();
  try {
    const { readyMs, pid } = await startOne({ ...bench, scope });
    const megabytes = peakMegabytes(pid);
    await scope.close();
    return { readyMs, megabytes, versionMs: site ? await timeVersion(bench, site) : Number.NaN };
  } finally {
    await scope.close();
  }
}

async function timeVersion({ serverCore }: Bench, { root }: Site): Promise<number> {
  const startedAt = performance.now();
  await promisify(execFile)('taskset', [
    '--cpu-list',
    String(serverCore),
    process.execPath,
    join(root, 'bin/keyturn.js'),
    '--version',
  ]);
  return performance.now() - startedAt;
}

export const start: Scenario = {
  name: 'start',
  title: 'Starting',
  async run(bench) {
    const { usual, large, baseline } = bench;
    const keyturn = (site: Site) => (): Promise<Sample> =>
      measure(bench, (place) => startKeyturn(place, 'Keyturn', site, NO_DRAIN), site);
    const starts = Object.entries({
      Keyturn: keyturn(usual),
      ...(baseline && { [`Keyturn, ${baseline.commit}`]: keyturn(baseline) }),
      'Keyturn, large': keyturn(large),
      'oidc-provider, ES256': () => measure(bench, (place) => startOidcProvider(place, 'ES256')),
    });
    const samples: (Sample & { title: string })[] = [];
    for (let round = 0; round < bench.rounds; round++)
      for (const [title, run] of starts) samples.push({ title, ...(await run()) });

    const median = (title: string, figure: keyof Sample): number =>
      percentile(
        samples.flatMap((sample) => (sample.title === title ? sample[figure] : [])),
        50,
      );
    const rows = starts.map(([title]) => [
      title,
      median(title, 'readyMs'),
      median(title, 'megabytes'),
      median(title, 'versionMs'),
    ]);
    const against = (what: string, figure: keyof Sample, factor: number): Target[] =>
      baseline
        ? [
            atMost(
              `${what}, against ${baseline.commit}`,
              median('Keyturn', figure),
              median(`Keyturn, ${baseline.commit}`, figure),
              factor,
            ),
          ]
        : [];
    return {
      lines: table([['Server', 'Time to ready, ms', 'Memory then, MB', '`--version`, ms'], ...rows]),
      targets: [...against('Memory at start', 'megabytes', 0.85), ...against('`keyturn --version`', 'versionMs', 0.5)],
    };
  },
};
