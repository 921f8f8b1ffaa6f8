import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { environment, freePort, Process, run } from './processes.js';

/**
 * Verdaccio in `folder`, on loopback until `close()`. It has Keyturn's packages only if they are published to it, and
 * takes all others from the registry that npm is set to use.
 */
export async function startRegistry(folder: string) {
  await writeFile(join(folder, 'package.json'), '{}');
  await run('npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', 'verdaccio@6'], { cwd: folder });
  const address = `127.0.0.1:${await freePort()}`;
  const own = { access: '$all', publish: '$all' };
  const config = {
    storage: 'storage',
    listen: address,
    web: { enable: false },
    max_body_size: '50mb',
    uplinks: { usual: { url: (await run('npm', ['config', 'get', 'registry'])).trim() } },
    packages: { '@keyturn/*': own, 'keyturn*': own, '**': { access: '$all', proxy: 'usual' } },
    log: { type: 'stdout', level: 'warn' },
  };
  await writeFile(join(folder, 'config.yaml'), JSON.stringify(config));
  const server = new Process(join(folder, 'node_modules/.bin/verdaccio'), ['--config', 'config.yaml'], { cwd: folder });
  await server.printed(/http address/);
  const url = `http://${address}/`;
  const env = environment({
    REGISTRY: url,
    npm_config_registry: url,
    npm_config_audit: 'false',
    // npm publishes nothing without a token, though this registry asks for none.
    npm_config_userconfig: join(folder, 'npmrc'),
  });
  await writeFile(env.npm_config_userconfig, `//${address}/:_authToken=none\n`);
  return { env, close: () => server.interrupt() };
}
