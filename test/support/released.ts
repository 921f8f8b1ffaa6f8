import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { AuthServer } from './auth-server.js';
import { environment, freePort, Process, start } from './processes.js';

type Settings = Record<string, string | undefined>;

/** Oldest first. */
export const RELEASED_COMMITS = ['d8cde7a', '06218f2'];

/** Runs `keyturn` from the checkout at `root`, to its end. */
export function keyturnOf(root: string, args: string[], env: Settings) {
  const command = new Process(process.execPath, [join(root, 'bin/keyturn.js'), ...args], { env: environment(env) });
  command.child.stdin?.end();
  return command.ended;
}

/** Runs a command that must succeed, and returns its JSON. */
export async function resultOf(root: string, args: string[], env: Settings) {
  const { code, stdout, stderr } = await keyturnOf(root, [...args, '--json'], env);
  if (code !== 0) throw new Error(`keyturn ${args.join(' ')} ended with ${code}:\n${stdout}${stderr}`);
  return JSON.parse(stdout);
}

/** `keyturn serve` from the checkout at `root`, until the test ends. It offers what `AuthServer` does over HTTP. */
export async function serveFrom(root: string, env: Settings, fixedPort?: number) {
  const port = fixedPort ?? (await freePort());
  const running = start(process.execPath, [join(root, 'bin/keyturn.js'), 'serve'], {
    env: environment({ ...env, KEYTURN_PORT: String(port) }),
  });
  await running.printed(/Listening/);
  const server = { issuer: env.KEYTURN_ISSUER, port };
  return Object.assign(Object.create(AuthServer.prototype) as AuthServer, { server, running });
}

const GUARDED_API = `
import { createServer } from 'node:http';
import { createGuard } from '@keyturn/resource-server';
const guard = createGuard(JSON.parse(process.argv[2]));
const server = createServer(async (request, response) => {
  const status = await guard.verify(request.headers.token).then(() => 200, (error) => error.status ?? 500);
  response.writeHead(status).end();
}).listen(0, '127.0.0.1', () => console.log('port ' + server.address().port + '.'));
`;

/**
 * The released guard, in a process of its own, because in this one its imports would lead to today's source. Returns
 * the status with which its API answers a token.
 */
export async function startReleasedGuard(release: string, options: object) {
  const script = join(release, 'guarded-api.js');
  writeFileSync(script, GUARDED_API);
  const [, port] = await start(process.execPath, [script, JSON.stringify(options)]).printed(/port (\d+)\./);
  return async (token: string) => (await fetch(`http://127.0.0.1:${port}`, { headers: { token } })).status;
}
