import { errorMessage, OperatorError, printable } from '@keyturn/shared/service';
import { Scope } from '../scope.js';
import { type DrillOptions, Findings, type Scenario } from './scenario.js';

const SHOWN_FAULTS = 10;

export type Run = DrillOptions & {
  /** Whether a scenario that cannot run here fails the drill. */
  required: boolean;
  /** Seconds, for each scenario. */
  timeLimit: number;
};

/** Runs the scenarios one after another, prints the report as it goes, and says whether the drill passed. */
export async function runDrill(
  scenarios: Scenario[],
  run: Run,
  interrupted: AbortSignal,
  print: (line: string) => void,
): Promise<boolean> {
  const failed: string[] = [];
  const notRun: string[] = [];
  for (const scenario of scenarios) {
    print(`\n== ${scenario.title} ==`);
    const obstacle = scenario.obstacle?.();
    if (obstacle !== undefined) {
      print(`NOT RUN: ${obstacle}`);
      (run.required ? failed : notRun).push(scenario.name);
      continue;
    }
    const findings = await runScenario(scenario, run, interrupted);
    if (interrupted.aborted) {
      print('Interrupted.');
      return false;
    }
    for (const line of reportLines(findings)) print(line);
    if (findings.faults.size > 0 || (run.targets && findings.missedTargets.length > 0)) failed.push(scenario.name);
  }

  const verdict = [failed.length > 0 ? `FAILED: ${failed.join(', ')}.` : 'Passed.'];
  if (notRun.length > 0) verdict.push(`Not run: ${notRun.join(', ')}.`);
  if (!run.targets) verdict.push('Delays were not judged.');
  print(`\n${verdict.join(' ')}`);
  return failed.length === 0;
}

async function runScenario(scenario: Scenario, run: Run, interrupted: AbortSignal): Promise<Findings> {
  const findings = new Findings();
  const scope = new Scope();
  const interrupt = (): void => scope.abort(new OperatorError('Interrupted.'));
  const overdue = new OperatorError(`The scenario did not end within ${run.timeLimit} s. See --time-limit.`);
  const deadline = setTimeout(() => scope.abort(overdue), run.timeLimit * 1000);
  interrupted.addEventListener('abort', interrupt);
  try {
    await scenario.run(scope, run, findings);
    scope.checkRunning();
  } catch (error) {
    findings.fault(errorMessage(error));
  } finally {
    clearTimeout(deadline);
    interrupted.removeEventListener('abort', interrupt);
    await scope.close();
  }
  return findings;
}

function reportLines({ lines, faults, missedTargets }: Findings): string[] {
  const wrong = [...faults].map(([fault, times]) => `WRONG${times > 1 ? ` (${times} times)` : ''}: ${fault}`);
  const hidden = wrong.splice(SHOWN_FAULTS).length;
  if (hidden > 0) wrong.push(`WRONG: ${hidden} more.`);
  const missed = missedTargets.map((target) => `MISSED: ${target}`);
  return [...lines, ...wrong, ...missed].flatMap((text) => text.split('\n')).map(printable);
}
