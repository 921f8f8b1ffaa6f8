import { createGuard, type Guard, GuardError } from '@keyturn/resource-server';
import { OperatorError } from '@keyturn/shared/service';
import { z } from 'zod';
import { PATHS } from '../../../packages/auth-server/dist/platform/paths.js';
import { percentile, table, wholeNumber } from '../figures.js';
import { describeReply, send } from '../http.js';
import { Scope } from '../scope.js';
import { atMost } from './contest.js';
import { cpuMs, peakMegabytes } from './machine.js';
import { APIS, basic, ISSUER, nth, secretOf } from './names.js';
import type { Bench, Scenario } from './scenario.js';
import { type Server, startKeyturn } from './servers.js';
import type { Site } from './site.js';

const { name, audience, scope: SCOPE } = APIS.fleet;
const STARTED_AT_ONCE = 50;
const REVOCATIONS_A_ROUND = 2;
/** For every guard to have asked again. */
const REST_MS = 500;
const TIMEOUT_MS = 30_000;

/** By what is measured, its figure. */
async function measure(bench: Bench, site: Site): Promise<Record<keyof typeof FIGURES, number>> {
  const { rounds, seconds } = bench;
  const scope = new Scope();
  bench.scope.defer(() => scope.close());
  const place = { ...bench, scope, site };
  const replica = await startKeyturn(place, 'Keyturn', site);
  const alone = peakMegabytes(replica.pid);
  const guards = await startGuards(place, replica);

  const samples: { delayMs: number; cpuMs: number }[] = [];
  for (let count = 0; count < rounds * REVOCATIONS_A_ROUND; count++) {
    bench.scope.checkRunning();
    samples.push(await revoke(place, replica, guards));
  }
  const all = (figure: 'delayMs' | 'cpuMs'): number[] => samples.map((sample) => sample[figure]);

  // By default, long enough for every guard's poll to be renewed once.
  const quietMs = rounds * seconds * 1000;
  const before = cpuMs(replica.pid);
  await bench.scope.pause(quietMs);
  const quiet = (1000 * (cpuMs(replica.pid) - before)) / quietMs;
  const crowded = peakMegabytes(replica.pid);
  await scope.close();
  return {
    delay: percentile(all('delayMs'), 50),
    slowest: percentile(all('delayMs'), 100),
    cpu: percentile(all('cpuMs'), 50),
    quiet,
    alone,
    crowded,
  };
}

const FIGURES = {
  delay: 'From asking to revoke until the last guard refuses, median, ms',
  slowest: 'The same, slowest, ms',
  cpu: "The replica's CPU for one revocation, ms",
  quiet: "The replica's CPU with no news, ms a second",
  alone: "The replica's peak memory before the guards came, MB",
  crowded: 'The same afterwards, MB',
};

export const feed: Scenario = {
  name: 'feed',
  title: "Guards on one replica's feed",
  async run(bench) {
    const { usual, baseline } = bench;
    const ours = await measure(bench, usual);
    const theirs = baseline && (await measure(bench, baseline));
    const columns = [ours, ...(theirs ? [theirs] : [])].map((figures) => new Map(Object.entries(figures)));
    const guards = `${wholeNumber(bench.guards)} guards`;
    return {
      lines: table([
        [guards, 'Keyturn', ...(baseline ? [baseline.commit] : [])],
        ...Object.entries(FIGURES).map(([name, title]) => [
          title,
          ...columns.map((column) => column.get(name) ?? Number.NaN),
        ]),
      ]),
      targets: [
        {
          what: `A revocation reaches ${guards}`,
          wanted: '1,000 ms',
          measured: `${wholeNumber(ours.slowest)} ms`,
          met: ours.slowest <= 1000,
        },
        ...(theirs
          ? [atMost(`CPU for one revocation to ${guards}, against ${baseline.commit}`, ours.cpu, theirs.cpu, 0.5)]
          : []),
      ],
    };
  },
};

/** Real guards, each with its own connection. They share this process and its core, which adds to the delay. */
async function startGuards({ scope, site, guards: count }: Bench & { site: Site }, replica: Server): Promise<Guard[]> {
  const credentials = { name, secret: secretOf(name, site.secret) };
  const guards: Guard[] = [];
  scope.defer(() => Promise.all(guards.map((guard) => guard.close())));
  while (guards.length < count) {
    guards.push(createGuard({ issuer: ISSUER, internalUrl: replica.origin, audience, credentials, cacheSize: 100 }));
    if (guards.length % STARTED_AT_ONCE === 0 || guards.length === count)
      await scope.until('the guards are ready', () => guards.every((guard) => guard.status().state === 'ready'));
  }
  return guards;
}

async function revoke(
  { scope, site }: Bench & { site: Site },
  replica: Server,
  guards: Guard[],
): Promise<{ delayMs: number; cpuMs: number }> {
  async function post(path: string, form: Record<string, string>): Promise<string> {
    const reply = await send(replica.origin + path, basic(nth('client', 0), site.secret), form);
    if (reply.status !== 200) throw new OperatorError(`${path} gave ${describeReply(reply)}`);
    return reply.body;
  }
  const issued = await post(PATHS.token, { grant_type: 'client_credentials', scope: SCOPE });
  const token = z.object({ access_token: z.string() }).parse(JSON.parse(issued)).access_token;
  for (const guard of guards) await guard.verify(token);

  const before = cpuMs(replica.pid);
  const startedAt = performance.now();
  await post(PATHS.revocation, { token });
  for (const guard of guards) {
    while (await accepts(guard, token)) {
      if (performance.now() - startedAt > TIMEOUT_MS) throw new OperatorError('A guard never refused a revoked token.');
      await scope.pause(1);
    }
  }
  const delayMs = performance.now() - startedAt;
  await scope.pause(REST_MS);
  return { delayMs, cpuMs: cpuMs(replica.pid) - before };
}

async function accepts(guard: Guard, token: string): Promise<boolean> {
  try {
    return (await guard.verify(token)).isAuthenticated;
  } catch (error) {
    if (error instanceof GuardError && error.status === 401) return false;
    throw error;
  }
}
