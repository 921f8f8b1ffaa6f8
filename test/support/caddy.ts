import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Certificates } from './certificates.js';
import { environment, Process } from './processes.js';

/** Debian's Caddy until `close()`, with a Caddyfile of the manual, whose site `dashboard.example` moves to a loopback port. */
export async function startCaddy(port: number, caddyfile: string, certificates: Certificates) {
  const { folder } = certificates;
  const { certFile, keyFile } = certificates.server();
  const address = `https://:${port} {\nbind 127.0.0.1\ntls ${certFile} ${keyFile}`;
  const file = join(folder, `Caddyfile.${port}`);
  writeFileSync(file, `{\nadmin off\nauto_https off\n}\n${caddyfile.replace('dashboard.example {', address)}`);
  const env = environment({ HOME: folder, XDG_DATA_HOME: folder, XDG_CONFIG_HOME: folder });
  const started = new Process('/usr/bin/caddy', ['run', '--adapter', 'caddyfile', '--config', file], {
    cwd: folder,
    env,
  });
  await started.printed(/serving initial configuration/);
  return { close: () => started.kill('SIGTERM') };
}
