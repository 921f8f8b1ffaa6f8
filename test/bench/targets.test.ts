import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { againstBaselines } from '../../bench/src/speed/baseline.js';
import { CPU, RATE } from '../../bench/src/speed/contest.js';
import { measureUntilDecided, takeTurns, timesAsFast } from '../../bench/src/speed/goals.js';
import { overviewTarget, wasteIn } from '../../bench/src/speed/plans/scenario.js';
import { sizeOf } from '../../bench/src/speed/rows.js';
import { allMet, medianInterval, verdictOf } from '../../bench/src/speed/verdict.js';

const times = <T>(count: number, value: T): T[] => Array(count).fill(value);
const upTo = (count: number) => Array.from({ length: count }, (_, index) => index + 1);

describe('a verdict', () => {
  const TWO_GOOD_OF_SEVEN = [0.55, 0.85, 0.58, 0.6, 0.82, 0.57, 0.62];

  test('of 0.60 against 0.80 with two good rounds of seven does not pass, and is a miss when more rounds agree', () => {
    const verdict = verdictOf(TWO_GOOD_OF_SEVEN, 'higher', 0.8);
    expect(verdict).toBe('inconclusive');
    expect(allMet([{ verdict: 'met' }, { verdict }])).toBe(false);
    expect(verdictOf(times(5, TWO_GOOD_OF_SEVEN).flat(), 'higher', 0.8)).toBe('missed');
  });

  test.each([
    ['met', 'every round reaches the limit', times(7, 0.8)],
    ['missed', 'no round does', times(7, 0.79)],
    ['inconclusive', 'six rounds are all there is', times(6, 2)],
    ['met', 'one round of eleven falls short', [0.1, ...times(10, 0.9)]],
    ['inconclusive', 'two of eleven do, although the median is good', [0.7, 0.7, ...times(9, 0.9)]],
    ['inconclusive', 'a round has no figure', [Number.NaN, ...times(20, 0.9)]],
    ['inconclusive', 'there is no round', []],
  ])('is %s when %s', (verdict, _, samples) => {
    expect(verdictOf(samples, 'higher', 0.8)).toBe(verdict);
  });

  test('on a cost mirrors the verdict on a speed', () => {
    fc.assert(
      fc.property(fc.array(fc.integer({ min: 1, max: 9 }), { maxLength: 50 }), fc.nat(10), (samples, limit) => {
        const negated = samples.map((sample) => -sample);
        expect(verdictOf(negated, 'lower', -limit)).toBe(verdictOf(samples, 'higher', limit));
      }),
    );
  });

  test('rests on the narrowest interval that has at most 1% of risk at each end', () => {
    let binomials = [1n];
    for (const count of upTo(250)) {
      binomials = [...binomials, 0n].map((value, index) => value + (binomials[index - 1] ?? 0n));
      const fewerThan = (rank: number) => binomials.slice(0, rank).reduce((total, value) => total + value, 0n);
      const low = upTo(count).findLast((rank) => 100n * fewerThan(rank) <= 2n ** BigInt(count));
      expect(medianInterval(upTo(count).reverse())).toEqual(low && { low, high: count + 1 - low });
    }
  });
});

describe('measuring', () => {
  /** Each subject gives its rounds in order, and then starts again. */
  async function run(subjects: Record<string, object[]>, goals, maxSets = 4) {
    const order: string[] = [];
    const { targets } = await measureUntilDecided(maxSets, Object.keys(subjects), goals, (names) =>
      takeTurns(7, names, async (name) => {
        const earlier = order.filter((each) => each === name).length;
        order.push(name);
        return subjects[name][earlier % subjects[name].length];
      }),
    );
    const counts = Object.keys(subjects).map((name) => order.filter((each) => each === name).length);
    return { order, counts, targets, verdicts: targets.map(({ verdict }) => verdict) };
  }
  const rates = (...values: number[]) => values.map((rate) => ({ rate }));
  const asFastAs = (other: string, measure = RATE) => timesAsFast(other, ['ours', other], measure, 1);

  test("compares within a round, so that the machine's pace drops out", async () => {
    const { targets, order } = await run({ ours: rates(110, 22, 55), peer: rates(100, 20, 50) }, [asFastAs('peer')]);
    expect(targets).toEqual([
      { what: 'peer', wanted: 'at least 1.00 ×', measured: '1.10 × (1.10 to 1.10) by rate; n = 7', verdict: 'met' },
    ]);
    expect(order.slice(0, 4)).toEqual(['ours', 'peer', 'peer', 'ours']);
  });

  test('goes on with the subjects of an inconclusive goal alone, until it is decided', async () => {
    const subjects = { ours: rates(100), slow: rates(50), noisy: rates(120, ...times(20, 90)), fast: rates(200) };
    expect(await run(subjects, [asFastAs('slow'), asFastAs('noisy'), asFastAs('fast')])).toMatchObject({
      verdicts: ['met', 'met', 'missed'],
      counts: [14, 7, 14, 7],
    });
  });

  test('stops at the limit, and leaves the goal inconclusive', async () => {
    expect(await run({ ours: rates(100), peer: rates(90, 110) }, [asFastAs('peer')], 3)).toMatchObject({
      verdicts: ['inconclusive'],
      counts: [21, 21],
    });
  });

  test('has no verdict against a peer that gave no reply', async () => {
    expect((await run({ ours: rates(100), peer: rates(0) }, [asFastAs('peer')])).verdicts).toEqual(['inconclusive']);
  });

  test.each([
    ['met', 'its rate is only noisy', [70, 130, 130]],
    ['inconclusive', 'its rate falls short in most rounds', [60, 60, 130]],
    ['missed', 'its rate shows that it waits', [70, 80]],
  ])('by CPU time says %s of a frugal server when %s', async (verdict, _, ownRates) => {
    const subjects = {
      ours: ownRates.map((rate) => ({ rate, cpuMicros: 90 })),
      peer: [{ rate: 100, cpuMicros: 100 }],
    };
    expect((await run(subjects, [asFastAs('peer', CPU)])).verdicts).toEqual([verdict]);
  });
});

test('a release has its own factor, a later commit 0.95 otherwise, and a cost the inverse', () => {
  const baselines = [
    { commit: 'first', release: 'd8cde7a' },
    { commit: 'second', release: '06218f2' },
    { commit: 'main', release: undefined },
  ];
  const limits = (measure, factors?) =>
    Object.fromEntries(
      againstBaselines(baselines, 'It', 'it', measure, factors).map((goal) => [goal.against, goal.limit]),
    );
  expect(limits(RATE, { '06218f2': 2 })).toEqual({ 'it, second': 2, 'it, main': 0.95 });
  expect(limits({ better: 'lower' }, { d8cde7a: 2 })).toEqual({
    'it, first': 0.5,
    'it, second': 1 / 0.95,
    'it, main': 1 / 0.95,
  });
});

describe('a long read', () => {
  const size = sizeOf(1_000_000);
  const statement = (sql: string, ...scans: object[]) => ({ sql, ms: 1, yielded: 1, scans });

  test.each([
    ['select count(*)::int from clients', undefined, 11_000],
    ['select name from (select roles from user_search limit 2000) as sample, names', undefined, 3_000],
    ['select * from audit_events where at > $1', 'audit_events_at', 2_000],
  ])('is meant up to its budget, and no further: %s', (sql, index, budget) => {
    expect(wasteIn([statement(sql, { index, read: budget })], size)).toMatchObject([{ budget, isMeant: true }]);
    expect(wasteIn([statement(sql, { index, read: budget + 1 })], size)).toMatchObject([{ isMeant: false }]);
  });

  test('does not hide a shorter scan that has no budget', () => {
    const both = statement('select', { index: 'audit_events_at', read: 2_000 }, { table: 'users', read: 1_500 });
    expect(wasteIn([both], size)).toMatchObject([{ table: 'users', isMeant: false }]);
  });

  test.each([
    ['met', 2_499, 200_000],
    ['missed', 2_500, 200_000],
    ['inconclusive', 2_499, 190_000],
    ['missed', 2_500, 190_000],
  ])("of the console's overview is %s with two scans of %d rows among %d audit entries", (verdict, read, users) => {
    expect(overviewTarget(times(2, statement('select', { read })), sizeOf(users)).verdict).toBe(verdict);
  });
});
