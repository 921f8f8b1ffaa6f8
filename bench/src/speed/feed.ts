import { createGuard, type Guard, GuardError } from '@keyturn/resource-server';
import { OperatorError } from '@keyturn/shared/service';
import { z } from 'zod';
import { PATHS } from '../../../packages/auth-server/dist/platform/paths.js';
import { percentile, table, wholeNumber } from '../figures.js';
import { describeReply, send } from '../http.js';
import { againstBaselines, at } from './baseline.js';
import { type Measure, measureUntilDecided, named, type Rounds, takeTurns } from './goals.js';
import { cpuMs, peakMegabytes } from './machine.js';
import { APIS, basic, ISSUER, nth, secretOf } from './names.js';
import type { Bench, Scenario } from './scenario.js';
import { type Server, startKeyturn } from './servers.js';
import type { Site } from './site.js';
import { exactVerdict } from './verdict.js';

const { name, audience, scope: SCOPE } = APIS.fleet;
const STARTED_AT_ONCE = 50;
const REVOCATIONS_A_ROUND = 2;
/** Long enough for every guard to poll again. */
const REST_MS = 500;
const TIMEOUT_MS = 30_000;
/** A guard renews its stream this often, so a quiet round sees each guard do so once. */
const QUIET_MS = 30_000;

/** One replica and its guards. */
type Fleet = { site: Site; replica: Server; guards: Guard[]; megabytesAlone: number };

type Revocation = { delayMs: number; cpuMs: number };

const DELAY: Measure<Revocation> = { name: 'time', better: 'lower', of: ({ delayMs }) => delayMs };
const CPU: Measure<Revocation> = { name: 'CPU', better: 'lower', of: (revocation) => revocation.cpuMs };
/** A quiet round is the replica's CPU time, in ms a second. */
const QUIET_CPU: Measure<number> = { name: 'CPU', better: 'lower', of: (msASecond) => msASecond };

export const feed: Scenario = {
  name: 'feed',
  title: "Guards on one replica's feed",
  async run(bench) {
    const { usual, baselines, rounds, maxSets } = bench;
    const fleets = new Map([['Keyturn', await startFleet(bench, usual)]]);
    for (const baseline of baselines) fleets.set(at('Keyturn', baseline), await startFleet(bench, baseline));
    const titles = [...fleets.keys()];
    const guards = `${wholeNumber(bench.guards)} guards`;

    const goals = [
      ...againstBaselines(baselines, `One revocation to ${guards}`, 'Keyturn', CPU, { d8cde7a: 2 }),
      ...againstBaselines(baselines, `A revocation's delay at ${guards}`, 'Keyturn', DELAY),
    ];
    const busy = await measureUntilDecided(maxSets, titles, goals, (needed) =>
      takeTurns(rounds * REVOCATIONS_A_ROUND, needed, (title) => revoke(bench, named(fleets, title))),
    );
    const quietGoals = againstBaselines(baselines, `An idle feed with ${guards}`, 'Keyturn', QUIET_CPU, { d8cde7a: 1 });
    const quiet = await measureUntilDecided(maxSets, titles, quietGoals, (needed) =>
      quietRounds(bench, new Map(needed.map((title) => [title, named(fleets, title).replica]))),
    );

    const ofRevocations = (title: string, { of }: Measure<Revocation>, percent: number): number =>
      percentile(named(busy.rounds, title).map(of), percent);
    const figures: Record<string, (title: string) => number> = {
      'From asking to revoke until the last guard refuses, median, ms': (title) => ofRevocations(title, DELAY, 50),
      'The same, slowest, ms': (title) => ofRevocations(title, DELAY, 100),
      "The replica's CPU for one revocation, ms": (title) => ofRevocations(title, CPU, 50),
      "The replica's CPU with no news, ms a second": (title) => percentile(named(quiet.rounds, title), 50),
      "The replica's peak memory before the guards came, MB": (title) => named(fleets, title).megabytesAlone,
      'The same afterwards, MB': (title) => peakMegabytes(named(fleets, title).replica.pid),
    };
    const slowest = ofRevocations('Keyturn', DELAY, 100);
    return {
      lines: table([[guards, ...titles], ...Object.entries(figures).map(([what, of]) => [what, ...titles.map(of)])]),
      targets: [
        {
          what: `A revocation reaches ${guards}`,
          wanted: '1,000 ms',
          measured: `${wholeNumber(slowest)} ms`,
          verdict: exactVerdict(slowest <= 1000),
        },
        ...busy.targets,
        ...quiet.targets,
      ],
    };
  },
};

/** The replicas are nearly idle, so all are watched at once. */
async function quietRounds({ scope, rounds }: Bench, replicas: Map<string, Server>): Promise<Rounds<number>> {
  const measured: Rounds<number> = new Map([...replicas.keys()].map((title) => [title, []]));
  for (let round = 0; round < rounds; round++) {
    const before = new Map([...replicas].map(([title, { pid }]) => [title, cpuMs(pid)]));
    await scope.pause(QUIET_MS);
    for (const [title, { pid }] of replicas)
      named(measured, title).push((1000 * (cpuMs(pid) - named(before, title))) / QUIET_MS);
  }
  return measured;
}

/** Real guards, each with its own connection. They share this process and its core, which adds to the delay. */
async function startFleet(bench: Bench, site: Site): Promise<Fleet> {
  const { scope, guards: count } = bench;
  const replica = await startKeyturn(bench, 'Keyturn', site);
  const megabytesAlone = peakMegabytes(replica.pid);
  const credentials = { name, secret: secretOf(name, site.secret) };
  const guards: Guard[] = [];
  scope.defer(() => Promise.all(guards.map((guard) => guard.close())));
  while (guards.length < count) {
    guards.push(createGuard({ issuer: ISSUER, internalUrl: replica.origin, audience, credentials, cacheSize: 100 }));
    if (guards.length % STARTED_AT_ONCE === 0 || guards.length === count)
      await scope.until('the guards are ready', () => guards.every((guard) => guard.status().state === 'ready'));
  }
  return { site, replica, guards, megabytesAlone };
}

async function revoke({ scope }: Bench, { site, replica, guards }: Fleet): Promise<Revocation> {
  scope.checkRunning();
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
