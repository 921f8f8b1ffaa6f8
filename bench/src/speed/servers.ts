import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { type Environment, httpOrigin } from '@keyturn/shared/service';
import { inTurn } from '../cluster.js';
import { programPath } from '../programs.js';
import { freePorts, LOOPBACK, supervise, untilReady } from '../server-process.js';
import { APIS, ISSUER } from './names.js';
import type { Bench } from './scenario.js';
import type { Site } from './site.js';

const END_WITH_PARENT = new URL('../../../demo/dist/end-with-parent.js', import.meta.url);

export type Server = { title: string; origin: string; pid: number; readyMs: number };

type Place = Pick<Bench, 'scope' | 'serverCore'>;

export function startKeyturn(place: Place, title: string, site: Site, settings: Environment = {}): Promise<Server> {
  return startNode(place, title, pathToFileURL(join(site.root, 'bin/keyturn.js')), ['serve'], (port) => ({
    ...site.env,
    ...settings,
    KEYTURN_PORT: port,
  }));
}

/** `program` is a file in peers/, and `settings` are what it reads. */
export function startPeer(place: Place, title: string, program: string, settings: Environment): Promise<Server> {
  const script = new URL(`../../dist/speed/peers/${program}.js`, import.meta.url);
  return startNode(place, title, script, [], (port) => ({ ...settings, port, NODE_ENV: 'production' }));
}

/** oauth2-proxy in front of `upstream`. It checks bearer tokens with the keys of `replica`, and is told of no other server. */
export function startOauth2Proxy(place: Place, upstream: string, replica: string): Promise<Server> {
  const settings = (port: string): Environment => ({
    'http-address': `${LOOPBACK}:${port}`,
    upstream,
    provider: 'oidc',
    'skip-oidc-discovery': 'true',
    'oidc-issuer-url': ISSUER,
    'oidc-jwks-url': `${replica}/jwks`,
    'login-url': `${replica}/authorize`,
    'redeem-url': `${replica}/token`,
    'oidc-enabled-signing-alg': 'ES256',
    'skip-jwt-bearer-tokens': 'true',
    'client-id': APIS.ES256.audience,
    'client-secret': 'unused',
    'cookie-secret': randomBytes(16).toString('hex'),
    'email-domain': '*',
    'ping-path': '/readyz',
    'request-logging': 'false',
    'auth-logging': 'false',
  });
  const program = ['setpriv', '--pdeathsig', 'KILL', programPath('oauth2-proxy')];
  return startPinned(place, 'oauth2-proxy', (port) => ({
    command: [...program, ...Object.entries(settings(port)).map(([name, value]) => `--${name}=${value}`)],
    env: {},
  }));
}

function startNode(
  place: Place,
  title: string,
  script: URL,
  args: string[],
  envFor: (port: string) => Environment,
): Promise<Server> {
  const command = [process.execPath, '--import', END_WITH_PARENT.href, fileURLToPath(script), ...args];
  return startPinned(place, title, (port) => ({ command, env: envFor(port) }));
}

// Pinned from its first instruction, so that its start and all its threads share the one core.
async function startPinned(
  { scope, serverCore }: Place,
  title: string,
  launchFor: (port: string) => { command: string[]; env: Environment },
): Promise<Server> {
  const port = inTurn(await freePorts(1), 0);
  const origin = httpOrigin(LOOPBACK, port);
  const { command, env } = launchFor(String(port));
  const startedAt = performance.now();
  const child = spawn('taskset', ['--cpu-list', String(serverCore), ...command], {
    env: { ...env, PATH: process.env.PATH },
    stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
  });
  supervise(scope, title, child);
  await untilReady(scope, { title, origin });
  return { title, origin, pid: child.pid ?? 0, readyMs: performance.now() - startedAt };
}
