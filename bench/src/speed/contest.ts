import { percentile, table } from '../figures.js';
import { cpuMs, familyCpuMs, peakMegabytes } from './machine.js';
import type { Bench, Target } from './scenario.js';
import type { Server } from './servers.js';
import { loader, type Work } from './wrk.js';

/** Long enough for the requests that wrk abandoned to end, so that they take nothing from the next server. */
const REST_MS = 100;

export type Entry = { server: Server; work: Work; title?: string };

type Round = { rate: number; refused: number; p50Ms: number; p99Ms: number; cpuMicros: number; postgresMicros: number };

/** The medians of the rounds, their extremes, and the server's peak of memory. */
export type Result = Round & { title: string; rates: number[]; slowest: number; fastest: number; megabytes: number };

/** Warms every entry, then loads them in turn, so that a change in the machine's pace falls on all alike. */
export async function contest<Name extends string>(
  { scope, rounds, seconds, warmUp, postgresPid }: Bench,
  entries: Record<Name, Entry>,
): Promise<{ all: Result[]; of(name: Name): Result }> {
  const runners = Object.entries<Entry>(entries).map(([name, { server, work, title = server.title }]) => {
    const measured: Round[] = [];
    return { name, title, server, load: loader(title, server.origin, work), measured };
  });
  if (warmUp > 0) for (const { load } of runners) await load(warmUp).finally(() => scope.pause(REST_MS));

  for (let round = 0; round < rounds; round++) {
    for (const { server, load, measured } of round % 2 === 0 ? runners : runners.toReversed()) {
      const before = { server: cpuMs(server.pid), postgres: familyCpuMs(postgresPid) };
      const burst = await load(seconds);
      measured.push({
        rate: burst.replies / burst.seconds,
        refused: burst.refused,
        p50Ms: burst.p50Ms,
        p99Ms: burst.p99Ms,
        cpuMicros: (1000 * (cpuMs(server.pid) - before.server)) / burst.replies,
        postgresMicros: (1000 * (familyCpuMs(postgresPid) - before.postgres)) / burst.replies,
      });
      await scope.pause(REST_MS);
    }
  }

  const results = new Map(runners.map(({ name, title, server, measured }) => [name, sumUp(title, server, measured)]));
  return {
    all: [...results.values()],
    of(name) {
      const result = results.get(name);
      if (result === undefined) throw new RangeError(`${name} did not take part.`);
      return result;
    },
  };
}

function sumUp(title: string, server: Server, rounds: Round[]): Result {
  const all = (figure: keyof Round): number[] => rounds.map((round) => round[figure]);
  return {
    title,
    rate: percentile(all('rate'), 50),
    slowest: Math.min(...all('rate')),
    fastest: Math.max(...all('rate')),
    refused: all('refused').reduce((total, count) => total + count),
    rates: all('rate'),
    p50Ms: percentile(all('p50Ms'), 50),
    p99Ms: percentile(all('p99Ms'), 50),
    cpuMicros: percentile(all('cpuMicros'), 50),
    postgresMicros: percentile(all('postgresMicros'), 50),
    megabytes: peakMegabytes(server.pid),
  };
}

const LAST_COLUMNS = { megabytes: 'Peak memory, MB', postgresMicros: 'PostgreSQL CPU, µs' };

export function resultTable(heading: string, results: Result[], last: keyof typeof LAST_COLUMNS): string[] {
  return table([
    [heading, 'Per second', 'Slowest round', 'Fastest round', 'p50, ms', 'p99, ms', 'CPU, µs', LAST_COLUMNS[last]],
    ...results.map((result) => [
      result.title,
      result.rate,
      result.slowest,
      result.fastest,
      result.p50Ms.toFixed(1),
      result.p99Ms.toFixed(1),
      result.cpuMicros,
      result[last],
    ]),
  ]);
}

/**
 * It is judged by rate, and is met within the noise if a quarter of the rounds reach it. The ratio of CPU time stands
 * beside it, since other work on the machine moves that less.
 */
export function timesAsFast(what: string, ours: Result, other: Result, factor: number): Target {
  const ratio = ours.rate / other.rate;
  const ratios = ours.rates.map((rate, round) => rate / (other.rates[round] ?? Number.NaN));
  const [low, high] = [percentile(ratios, 25), percentile(ratios, 75)];
  return {
    what,
    wanted: `${factor.toFixed(2)} ×`,
    measured: `${ratio.toFixed(2)} × (${low.toFixed(2)} to ${high.toFixed(2)}; ${(other.cpuMicros / ours.cpuMicros).toFixed(2)} × by CPU)`,
    met: ratio >= factor || (high >= factor && 'within the noise'),
  };
}

export function holdsAtSize(what: string, large: Result, usual: Result): Target {
  return timesAsFast(`${what}, large against usual`, large, usual, 0.9);
}

/** For a figure that is better when it is lower. */
export function atMost(what: string, ours: number, other: number, factor: number): Target {
  return {
    what,
    wanted: `at most ${factor.toFixed(2)} ×`,
    measured: `${(ours / other).toFixed(2)} ×`,
    met: ours <= factor * other,
  };
}
