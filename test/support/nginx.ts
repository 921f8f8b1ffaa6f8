import { existsSync } from 'node:fs';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Process, run } from './processes.js';

/**
 * Debian's nginx with its default buffers, until `close()`. `servers` has the directives for each loopback port, which
 * speaks TLS with a self-signed certificate. Its time-outs pass `clockRate` times as fast.
 */
export async function startNginx(servers: Record<number, string>, clockRate = 1) {
  const program = '/usr/sbin/nginx';
  if (!existsSync(program)) throw new Error('nginx is missing. Install it: apt-get install nginx-light');
  const cwd = await mkdtemp(join(tmpdir(), 'keyturn-nginx-'));
  const certificate = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem';
  const names = '-subj /CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.1,DNS:localhost';
  await run('openssl', `${certificate} ${names}`.split(' '), { cwd });

  const folders = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
  const blocks = Object.entries(servers).map(([port, rules]) => `server { listen 127.0.0.1:${port} ssl; ${rules} }`);
  // One process, so that it keeps the user who may read this folder.
  const config = `daemon off; master_process off; pid nginx.pid; error_log stderr notice; events {}
    http { access_log off; ssl_certificate cert.pem; ssl_certificate_key key.pem; ${[...folders, ...blocks].join('\n')} }`;
  await writeFile(join(cwd, 'nginx.conf'), config);

  const args = ['-p', cwd, '-c', 'nginx.conf', '-e', 'stderr'];
  const nginx =
    clockRate === 1
      ? new Process(program, args)
      : new Process('faketime', ['-f', `+0 x${clockRate}`, program, ...args]);
  // Logged once the ports are open.
  await nginx.printed(/getrlimit/);
  return {
    certificateFile: join(cwd, 'cert.pem'),
    async close() {
      await nginx.interrupt('SIGTERM');
      await rm(cwd, { recursive: true, force: true });
    },
  };
}
