// The gate as a reverse proxy, a proxy library with no check, or the server behind both.

import { Agent, createServer } from 'node:http';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { APIS, ISSUER, secretOf } from '../names.js';

const { port = '', role = '', upstream = '', replica = '', secret = '', root = '' } = process.env;
const { name, audience, scope } = APIS.ES256;

const ROLES: Record<string, () => Promise<unknown>> = {
  async upstream() {
    createServer((_, response) => response.end('{"caller":"anyone"}')).listen(Number(port), '127.0.0.1');
  },

  async library() {
    const { createProxyServer } = await import('http-proxy-3');
    const proxy = createProxyServer({
      target: new URL(upstream),
      agent: new Agent({ keepAlive: true }),
      toProxy: true,
    });
    proxy.on('error', (_error, _request, response) => response.destroy());
    createServer((request, response) => proxy.web(request, response)).listen(Number(port), '127.0.0.1');
  },

  async gate() {
    const load = <Module>(name: string): Promise<Module> =>
      import(pathToFileURL(join(root, `packages/resource-server/dist/gate/${name}.js`)).href);
    const { readGateConfig } =
      await load<typeof import('../../../../packages/resource-server/dist/gate/config.js')>('config');
    const { rulesDocument } =
      await load<typeof import('../../../../packages/resource-server/dist/gate/rules.js')>('rules');
    const { startGate } =
      await load<typeof import('../../../../packages/resource-server/dist/gate/server.js')>('server');
    const config = readGateConfig({
      KEYTURN_ISSUER: ISSUER,
      GATE_ISSUER_INTERNAL_URL: replica,
      GATE_PORT: port,
      GATE_UPSTREAM: upstream,
      GATE_AUDIENCE: audience,
      GATE_API_NAME: name,
      GATE_API_SECRET: secretOf(name, secret),
    });
    const rules = [
      { path: '/readyz', allow: 'anyone' },
      { path: '/admin/*', roles: ['Administrator'] },
      { path: '/*', scopes: [scope] },
    ];
    await startGate(config, rulesDocument.parse({ rules }).rules);
  },
};

if (ROLES[role] === undefined) throw new RangeError(`There is no role named "${role}".`);
await ROLES[role]();
