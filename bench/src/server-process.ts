import { type ChildProcess, fork } from 'node:child_process';
import { type Environment, OperatorError } from '@keyturn/shared/service';
import { send } from './http.js';
import { reservePort } from './ports.js';
import type { Scope } from './scope.js';

export const LOOPBACK = '127.0.0.1';

const END_WITH_PARENT = new URL('../../demo/dist/end-with-parent.js', import.meta.url);
const STOP_TIMEOUT_MS = 15_000;
const KEPT_CHARACTERS = 2_000;

export type Supervised = {
  child: ChildProcess;
  /** From now on its end does not fail the run. Resolves then, with how it ended and the last of its output. */
  expectEnd(): Promise<string>;
};

/** Ties a server to the scope: the scope stops it, and if it ends sooner the run fails with the end of its output. */
export function supervise(scope: Scope, title: string, child: ChildProcess): Supervised {
  let output = '';
  let isExpected = false;
  for (const stream of [child.stdout, child.stderr]) {
    stream?.setEncoding('utf8').on('data', (text: string) => {
      output = (output + text).slice(-KEPT_CHARACTERS);
    });
  }
  const ended = new Promise<string>((resolve) => {
    child.once('close', (code, signal) => resolve(signal ? `signal ${signal}` : `exit code ${code}`));
    child.on('error', (error) => resolve(error.message));
  }).then((how) => {
    const report = `${title} stopped (${how}).\n${output.trim()}`;
    if (!isExpected) scope.abort(new OperatorError(report));
    return report;
  });

  scope.defer(async () => {
    child.kill('SIGTERM');
    // In case it is frozen.
    child.kill('SIGCONT');
    const deadline = setTimeout(() => child.kill('SIGKILL'), STOP_TIMEOUT_MS);
    await ended;
    clearTimeout(deadline);
  });
  return {
    child,
    expectEnd() {
      isExpected = true;
      return ended;
    },
  };
}

export async function killOutright({ child, expectEnd }: Supervised): Promise<void> {
  const ended = expectEnd();
  child.kill('SIGKILL');
  await ended;
}

export type NodeProgram = { title: string; script: URL; args: string[]; env: Environment; nodeOptions?: string[] };
export type NodeServer = NodeProgram & { origin: string };

/** The program gets `env` alone, so no setting of the caller's shell reaches it. */
export function launchNode(scope: Scope, { title, script, args, env, nodeOptions = [] }: NodeProgram): Supervised {
  const execArgv = ['--import', END_WITH_PARENT.href, ...nodeOptions];
  return supervise(scope, title, fork(script, args, { env, execArgv, stdio: ['ignore', 'pipe', 'pipe', 'ipc'] }));
}

export async function startNodeServer(scope: Scope, server: NodeServer): Promise<Supervised> {
  const running = launchNode(scope, server);
  await untilReady(scope, server);
  return running;
}

export function untilReady(scope: Scope, { title, origin }: { title: string; origin: string }): Promise<void> {
  return scope.until(`${title} is ready`, async () => (await send(`${origin}/readyz`)).status === 200);
}

export function freePorts(count: number): Promise<number[]> {
  return Promise.all(Array.from({ length: count }, reservePort));
}
