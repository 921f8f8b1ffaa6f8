import { mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { programPath } from '../../bench/src/programs.js';
import type { Certificates } from './certificates.js';
import { curl } from './curl.js';
import { blocksOf } from './manual.js';
import { Process } from './processes.js';

/** Traefik until `close()`, with the manual's static configuration moved to a loopback port, and `routes`. */
export async function startTraefik(port: number, routes: string, certificates: Certificates) {
  const cwd = mkdtempSync(join(certificates.folder, 'traefik-'));
  const { certFile, keyFile } = certificates.server();
  const quiet = { global: { checkNewVersion: false, sendAnonymousUsage: false } };
  const [settings] = blocksOf('apis/forward-auth.md', 'yaml');
  writeFileSync(join(cwd, 'traefik.yaml'), settings.replace(':443', `127.0.0.1:${port}`) + stringify(quiet));
  const tls = { stores: { default: { defaultCertificate: { certFile, keyFile } } } };
  writeFileSync(join(cwd, 'routes.yaml'), routes + stringify({ tls }));
  const started = new Process(programPath('traefik'), ['--configFile', 'traefik.yaml'], { cwd });

  // It listens before it has read its routes, and the certificate comes with those.
  const hasRoutes = () =>
    curl(`https://127.0.0.1:${port}/_gate/healthz`, { ca: certificates.ca.certFile }).then(Boolean, () => false);
  while (!(await hasRoutes())) {
    if (started.child.exitCode !== null) throw new Error(`Traefik has stopped:\n${started.stdout}${started.stderr}`);
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
  return { close: () => started.kill('SIGKILL') };
}
