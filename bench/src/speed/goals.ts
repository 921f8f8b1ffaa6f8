// Targets that are judged over rounds, and the measuring that decides them.

import { percentile, wholeNumber } from '../figures.js';
import { afterVeto, type Direction, medianInterval, type Target, verdictOf } from './verdict.js';

/** One figure of a round. A goal is missed if the figure `veto` misses it, and not met unless that one's median reaches it. */
export type Measure<Round> = { name: string; better: Direction; of(round: Round): number; veto?: Measure<Round> };

/** With `against`, `limit` is for the ratio of the two subjects' figures in the same round. */
export type Goal<Round> = { what: string; subject: string; against?: string; measure: Measure<Round>; limit: number };

/** By subject, in the order of time. */
export type Rounds<Round> = Map<string, Round[]>;

export function timesAsFast<Round>(
  what: string,
  [subject, against]: [string, string],
  measure: Measure<Round>,
  factor: number,
): Goal<Round> {
  return { what, subject, against, measure, limit: measure.better === 'higher' ? factor : 1 / factor };
}

/**
 * Measures a set of rounds, and further sets while a goal is inconclusive. Further sets take only such goals' subjects.
 * A verdict stands once it is reached, so both subjects of an open goal have been in every set, and their rounds pair up.
 */
export async function measureUntilDecided<Round>(
  maxSets: number,
  subjects: string[],
  goals: Goal<Round>[],
  measureSet: (subjects: string[], isFirst: boolean) => Promise<Rounds<Round>>,
): Promise<{ rounds: Rounds<Round>; targets: Target[] }> {
  const rounds: Rounds<Round> = new Map();
  const targets = new Map<Goal<Round>, Target>();
  let [open, needed] = [goals, subjects];
  for (let set = 0; set < maxSets && needed.length > 0; set++) {
    for (const [subject, more] of await measureSet(needed, set === 0))
      rounds.set(subject, [...(rounds.get(subject) ?? []), ...more]);
    for (const goal of open) targets.set(goal, judge(goal, rounds));
    open = open.filter((goal) => targets.get(goal)?.verdict === 'inconclusive');
    needed = subjects.filter((name) => open.some(({ subject, against }) => name === subject || name === against));
  }
  return { rounds, targets: [...targets.values()] };
}

/** Every other round goes backwards, so that a change in the machine's pace falls on all subjects alike. */
export async function takeTurns<Round>(
  count: number,
  subjects: string[],
  measure: (subject: string) => Promise<Round>,
): Promise<Rounds<Round>> {
  const rounds: Rounds<Round> = new Map(subjects.map((subject) => [subject, []]));
  for (let round = 0; round < count; round++) {
    for (const subject of round % 2 === 0 ? subjects : subjects.toReversed())
      named(rounds, subject).push(await measure(subject));
  }
  return rounds;
}

export function named<T>(subjects: Map<string, T>, name: string): T {
  const found = subjects.get(name);
  if (found === undefined) throw new RangeError(`${name} did not take part.`);
  return found;
}

function judge<Round>({ what, subject, against, measure, limit }: Goal<Round>, rounds: Rounds<Round>): Target {
  function samplesOf({ of }: Measure<Round>): number[] {
    const ours = named(rounds, subject).map(of);
    if (against === undefined) return ours;
    const theirs = named(rounds, against).map(of);
    return ours.map((figure, round) => figure / (theirs[round] || Number.NaN));
  }
  const show = (value: number): string => (against === undefined ? wholeNumber(value) : value.toFixed(2));
  const unit = against === undefined ? '' : ' ×';
  function describe(figure: Measure<Round>): string {
    const samples = samplesOf(figure);
    const interval = medianInterval(samples);
    const range = interval ? ` (${show(interval.low)} to ${show(interval.high)})` : '';
    return `${show(percentile(samples, 50))}${unit}${range} by ${figure.name}`;
  }

  const { better, veto } = measure;
  const verdict = verdictOf(samplesOf(measure), better, limit);
  const figures = (veto ? [measure, veto] : [measure]).map(describe);
  return {
    what,
    wanted: `${better === 'higher' ? 'at least' : 'at most'} ${show(limit)}${unit}`,
    measured: `${figures.join('; ')}; n = ${named(rounds, subject).length}`,
    verdict: veto ? afterVeto(verdict, samplesOf(veto), veto.better, limit) : verdict,
  };
}
