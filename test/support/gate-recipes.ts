// The gate and its proxies, started from the manual's own blocks. Only names, ports, secrets and certificates change.

import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type AuthServer, PASSWORD, secretOf } from './auth-server.js';
import { startCaddy } from './caddy.js';
import type { Certificates } from './certificates.js';
import { blocksOf, nginxServerOf, pastedSetup } from './manual.js';
import { startNginx } from './nginx.js';
import { environment, freePort, Process, repository } from './processes.js';
import { startTraefik } from './traefik.js';

export const GUIDE = 'apis/gate-sign-in.md';
const SECRETS = { GATE_API_SECRET: secretOf('api'), GATE_CLIENT_SECRET: secretOf('gate') };

export const MODES = [
  { name: 'with no proxy', isReverseProxy: true },
  ...['nginx', 'caddy', 'traefik'].flatMap((proxy) => [
    { name: `behind ${proxy}`, proxy, isReverseProxy: true },
    { name: `by ${proxy}'s forward auth`, proxy, isReverseProxy: false },
  ]),
];

const PROXIES = {
  nginx: (page, port, ports, { clockRate }) => startNginx({ [port]: nginxServerOf(page, ports) }, clockRate),
  caddy: (page, port, ports, { certificates }) => startCaddy(port, blocksOf(page, 'caddyfile', ports)[0], certificates),
  traefik(page, port, ports, { certificates, hosts }) {
    const routes = blocksOf(page, 'yaml', ports).find((block) => block.startsWith('http:'));
    const rule = `(${hosts.map((host) => `Host(\`${host}\`)`).join(' || ')})`;
    const moved = routes
      .replaceAll('Host(`dashboard.example`)', rule)
      .replace('keyturn-gate.0', `keyturn-gate-${port}.0`);
    return startTraefik(port, moved, certificates);
  },
};

/** A proxy on `port`, with its configuration from one of the gate's pages. */
export const startRecipeProxy = (proxy: string, page: string, port: number, ports: object, options: object) =>
  PROXIES[proxy](page, port, ports, options);

type Options = {
  auth: AuthServer;
  certificates: Certificates;
  appPort: number;
  /** The first is that of `GATE_URL`. */
  hosts?: string[];
  rules?: string;
  port?: number;
  /** How many times as fast as others nginx's clock runs. */
  clockRate?: number;
  env?: object;
};

/** `urls` are the addresses of `hosts`. */
export async function startFront({ proxy, isReverseProxy }: (typeof MODES)[number], options: Options) {
  const { auth, certificates, appPort, hosts = ['dashboard.localhost'], rules = blocksOf(GUIDE, 'yaml')[1] } = options;
  const port = options.port ?? (await freePort());
  const gatePort = proxy ? await freePort() : port;
  const urls = hosts.map((host) => `https://${host}:${port}`);
  const setup = blocksOf(GUIDE, 'yaml')[0].replace(/\[https:\/\/dashboard.example(\S*)\]/g, (_, path) =>
    JSON.stringify(urls.map((url) => url + path)),
  );
  await auth.apply(pastedSetup(setup, SECRETS));
  writeFileSync(join(certificates.folder, 'rules.yaml'), rules);

  const script = blocksOf(GUIDE, 'sh', { 8080: appPort })[0]
    .replace('https://id.example', auth.issuer)
    .replace(/(?<=GATE_URL=)\S+/, urls[0])
    .replace(/(\w+)=SECRET/g, (_, name) => `${name}=${SECRETS[name]}`)
    .replace(/OUTPUT_OF\S+/, randomBytes(32).toString('hex'))
    .replace(/GATE_UPSTREAM=\S+/, isReverseProxy ? '$&' : `GATE_PROXY=${proxy}`)
    .replace('keyturn-resource-server', `exec '${process.execPath}' '${repository}/bin/keyturn-resource-server.js'`);
  const { certFile, keyFile } = certificates.server();
  const tls = !proxy && { GATE_TLS_CERT_FILE: certFile, GATE_TLS_KEY_FILE: keyFile };
  const env = environment({ GATE_PORT: String(gatePort), ...tls, ...options.env });
  const gate = new Process('bash', ['-c', script], { cwd: certificates.folder, env });
  await gate.printed(/"guard":"ready"/);
  await gate.printed(/Listening/);
  const page = isReverseProxy ? GUIDE : 'apis/forward-auth.md';
  const started =
    proxy && (await startRecipeProxy(proxy, page, port, { 4002: gatePort, 8080: appPort }, { ...options, hosts }));
  return {
    url: urls[0],
    urls,
    gate,
    async close() {
      await started?.close();
      return (await gate.kill('SIGTERM')).code;
    },
  };
}

/** Fills in Keyturn's form. */
export async function submitPassword(page, username: string) {
  await page.getByLabel('User name').fill(username);
  await page.getByLabel('Password').fill(PASSWORD);
  await page.getByRole('button', { name: 'Sign in' }).click();
}
