import { errorMessage, OperatorError, printable, stopRequested } from '@keyturn/shared/service';
import { Argument, Command, InvalidArgumentError } from 'commander';
import { describeMachine, table, wholeNumber } from '../figures.js';
import { Scope } from '../scope.js';
import { type Baseline, prepareBaseline, RELEASES } from './baseline.js';
import { databaseWork, network, revocations } from './database-work.js';
import { feed } from './feed.js';
import { chooseCores, pinThisProcess } from './machine.js';
import { plans } from './plans/scenario.js';
import { gate, knownTokens, newTokens } from './protected-requests.js';
import { roundTrips } from './round-trips.js';
import type { Options, Scenario } from './scenario.js';
import { search } from './search.js';
import { prepareSites, type Site } from './site.js';
import { start } from './start.js';
import { tokens } from './tokens.js';
import { allMet, type Target } from './verdict.js';

// `revocations` and `plans` come last, since they change the data: one adds revocations, the other deletes rows and keys.
const SCENARIOS: Scenario[] = [
  tokens,
  knownTokens,
  newTokens,
  gate,
  databaseWork,
  network,
  roundTrips,
  start,
  feed,
  search,
  revocations,
  plans,
];

function between(min: number, max: number, step = 1): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text) ? Number(text) : Number.NaN;
    if (value >= min && value <= max && value % step === 0) return value;
    throw new InvalidArgumentError(
      `Give a ${step === 1 ? 'whole number' : `multiple of ${step}`} from ${min} to ${max}.`,
    );
  };
}

const program = new Command('npm run bench --')
  .description('Measures Keyturn beside its peers, checks every reply, and prints Markdown')
  .addArgument(new Argument('[scenario...]', 'run only these').choices(SCENARIOS.map(({ name }) => name)))
  .option('--rounds <count>', 'the rounds of a set; a verdict needs 7', between(1, 25), 11)
  .option('--max-sets <count>', 'the most sets to measure while a target is inconclusive', between(1, 5), 4)
  .option('--seconds <count>', 'the length of a round', between(1, 10), 2)
  .option('--warm-up <seconds>', 'load before the first round', between(0, 30), 3)
  .option('--users <count>', 'the large size; the usual one is a tenth', between(10_000, 10_000_000, 10_000), 1_000_000)
  .option('--guards <count>', 'guards on the feed', between(1, 10_000), 1_000)
  .option(
    '--baseline <commit>',
    'also measure this git commit, side by side; repeatable. If no scenario is named, the releases are measured too',
    (commit, earlier: string[] = []) => [...earlier, commit],
  )
  .option('--no-targets', 'report the targets, but fail only for a wrong reply')
  .showHelpAfterError()
  .parse();

const options = program.opts<Options & { targets: boolean; baseline?: string[] }>();
const named = SCENARIOS.filter(({ name }) => program.args.length === 0 || program.args.includes(name));
// A whole run must not pass without the targets that compare with the releases.
const commits = new Set([...(program.args.length === 0 ? RELEASES : []), ...(options.baseline ?? [])]);

const whole = new Scope();
let current = whole;
function interrupt(): void {
  for (const scope of [whole, current]) scope.abort(new OperatorError('Interrupted.'));
}
void stopRequested().then(interrupt);
// A reader that has gone, such as `head`, must not end the run before it has cleaned up.
process.stdout.on('error', interrupt);

function print(...lines: string[]): void {
  console.log(`${lines.join('\n')}\n`);
}

function sizeRow(title: string, { clients, users, revocations }: Site): (string | number)[] {
  return [title, clients, users, revocations];
}

async function run(): Promise<boolean> {
  const cores = chooseCores();
  print(
    `${describeMachine()}.`,
    `Servers run on core ${cores.server}; wrk and PostgreSQL on core ${cores.load}.`,
    `Medians of ${wholeNumber(options.rounds)} rounds of ${options.seconds} s, after ${options.warmUp} s of warming up.`,
    `An inconclusive target gets up to ${wholeNumber(options.rounds * options.maxSets)} rounds.`,
  );
  pinThisProcess(cores.load);
  const sites = await prepareSites(whole, options.users);
  const baselines: Baseline[] = [];
  for (const commit of commits)
    baselines.push(await prepareBaseline(whole, commit, sites.usual, `baseline_${baselines.length}`));
  const heads = ['Size', 'Clients', 'Users, and refresh tokens', 'Live revocations'];
  print(...table([heads, sizeRow('usual', sites.usual), sizeRow('large', sites.large)]));

  const targets: Target[] = [];
  for (const scenario of named) {
    whole.checkRunning();
    print(`### ${scenario.title}`);
    const scope = new Scope();
    current = scope;
    const outcome = await scenario
      .run({ ...options, ...sites, baselines, scope, serverCore: cores.server, loadCore: cores.load })
      .finally(() => scope.close());
    print(...outcome.lines);
    targets.push(...outcome.targets);
  }

  const rows = targets.map(({ what, wanted, measured, verdict }) => [
    what,
    wanted,
    measured,
    verdict === 'met' ? verdict : `**${verdict}**`,
  ]);
  if (rows.length > 0) print('### Targets', '', ...table([['What', 'Target', 'Measured', 'Verdict'], ...rows]));
  return !options.targets || allMet(targets);
}

try {
  process.exitCode = (await run()) ? 0 : 1;
} catch (error) {
  console.error(errorMessage(error).split('\n').map(printable).join('\n'));
  process.exitCode = 1;
} finally {
  await whole.close();
}
