import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { type Environment, httpOrigin } from '@keyturn/shared/service';
import { inTurn } from '../cluster.js';
import { freePorts, LOOPBACK, supervise, untilReady } from '../server-process.js';
import type { Bench } from './scenario.js';
import type { Site } from './site.js';

const END_WITH_PARENT = new URL('../../../demo/dist/end-with-parent.js', import.meta.url);

export type Server = { title: string; origin: string; pid: number; readyMs: number };

type Place = Pick<Bench, 'scope' | 'serverCore'>;

export function startKeyturn(place: Place, title: string, site: Site, settings: Environment = {}): Promise<Server> {
  return startPinned(place, title, pathToFileURL(join(site.root, 'bin/keyturn.js')), ['serve'], (port) => ({
    ...site.env,
    ...settings,
    KEYTURN_PORT: port,
  }));
}

/** `program` is a file in peers/, and `settings` are what it reads. */
export function startPeer(place: Place, title: string, program: string, settings: Environment): Promise<Server> {
  const script = new URL(`../../dist/speed/peers/${program}.js`, import.meta.url);
  return startPinned(place, title, script, [], (port) => ({ ...settings, port, NODE_ENV: 'production' }));
}

// Pinned from its first instruction, so that its start and all its threads share the one core.
async function startPinned(
  { scope, serverCore }: Place,
  title: string,
  script: URL,
  args: string[],
  envFor: (port: string) => Environment,
): Promise<Server> {
  const port = inTurn(await freePorts(1), 0);
  const origin = httpOrigin(LOOPBACK, port);
  const env = { ...envFor(String(port)), PATH: process.env.PATH };
  const node = [process.execPath, '--import', END_WITH_PARENT.href, fileURLToPath(script), ...args];
  const startedAt = performance.now();
  const child = spawn('taskset', ['--cpu-list', String(serverCore), ...node], {
    env,
    stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
  });
  supervise(scope, title, child);
  await untilReady(scope, { title, script, args, env, origin });
  return { title, origin, pid: child.pid ?? 0, readyMs: performance.now() - startedAt };
}
