import { percentile } from '../figures.js';

/** Only "met" passes. */
export type Verdict = 'met' | 'missed' | 'inconclusive';

/** A row of the table of targets. */
export type Target = { what: string; wanted: string; measured: string; verdict: Verdict };

/** Which way a figure is better. */
export type Direction = 'higher' | 'lower';

/** The chance that the true median lies beyond one end of its interval. */
const RISK = 0.01;

/**
 * The sign test's confidence interval for the median. It assumes that rounds are independent, and nothing about their
 * distribution, which a busy machine skews. It takes seven samples to have one.
 */
export function medianInterval(samples: number[]): { low: number; high: number } | undefined {
  if (samples.some(Number.isNaN)) return undefined;
  const sorted = samples.toSorted((a, b) => a - b);
  const count = sorted.length;
  // The number of samples below the median is binomial. `rank` ends as the first whose tail holds too much risk.
  let rank = 0;
  for (let term = 0.5 ** count, tail = term; tail <= RISK; tail += term) {
    term *= (count - rank) / (rank + 1);
    rank++;
  }
  const [low, high] = [sorted[rank - 1], sorted[count - rank]];
  return low === undefined || high === undefined ? undefined : { low, high };
}

/** Met if the whole interval reaches `limit`, and missed if none of it does. */
export function verdictOf(samples: number[], better: Direction, limit: number): Verdict {
  const interval = medianInterval(samples);
  if (interval === undefined) return 'inconclusive';
  const ends = [interval.low, interval.high].map((end) => reaches(end, better, limit));
  if (ends.every(Boolean)) return 'met';
  return ends.some(Boolean) ? 'inconclusive' : 'missed';
}

/** `samples` are of a second, noisier figure. It need not prove the target, but it must not speak against it. */
export function afterVeto(verdict: Verdict, samples: number[], better: Direction, limit: number): Verdict {
  if (verdictOf(samples, better, limit) === 'missed') return 'missed';
  return verdict === 'met' && !reaches(percentile(samples, 50), better, limit) ? 'inconclusive' : verdict;
}

function reaches(value: number, better: Direction, limit: number): boolean {
  return better === 'higher' ? value >= limit : value <= limit;
}

/** For a count, a peak or a worst case, of which a run has only one. */
export function exactVerdict(isMet: boolean): Verdict {
  return isMet ? 'met' : 'missed';
}

export function allMet(targets: Target[]): boolean {
  return targets.every(({ verdict }) => verdict === 'met');
}
