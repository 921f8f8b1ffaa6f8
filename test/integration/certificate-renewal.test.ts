import { generateKeyPairSync, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { readContactsConfig } from '../../packages/resource-server/src/contacts/config.js';
import { startContacts } from '../../packages/resource-server/src/contacts/server.js';
import { readGateConfig } from '../../packages/resource-server/src/gate/config.js';
import { startGate } from '../../packages/resource-server/src/gate/server.js';
import { AuthServer, CONTACTS } from '../support/auth-server.js';
import { type Certificate, Certificates } from '../support/certificates.js';
import { createDatabase } from '../support/database.js';
import { freePort, temporaryFolder } from '../support/processes.js';

const certificates = new Certificates();
const [first, second] = [certificates.server(), certificates.server()];
const auth = await AuthServer.start();
afterAll(() => Promise.all([auth.close(), certificates.close()]));

const idOf = ({ cert }: Certificate) => new X509Certificate(cert).fingerprint256;

async function servedAt(port: number) {
  const socket = connect({ host: '127.0.0.1', port, ca: certificates.ca.cert });
  await once(socket, 'secureConnect');
  const { fingerprint256 } = socket.getPeerCertificate();
  socket.destroy();
  return fingerprint256;
}

/** Laid out as Kubernetes mounts a Secret: links into a folder, whose own link is replaced. */
function mountedSecret(prefix: string) {
  const folder = temporaryFolder();
  let version = 0;
  function replace({ cert, key }: Certificate) {
    mkdirSync(join(folder, `${++version}`));
    writeFileSync(join(folder, `${version}/tls.crt`), cert);
    writeFileSync(join(folder, `${version}/tls.key`), key);
    symlinkSync(`${version}`, join(folder, 'next'));
    renameSync(join(folder, 'next'), join(folder, 'data'));
  }
  replace(first);
  const [certFile, keyFile] = ['tls.crt', 'tls.key'].map((name) => {
    symlinkSync(`data/${name}`, join(folder, name));
    return join(folder, name);
  });
  return {
    replace,
    certFile,
    keyFile,
    env: { [`${prefix}_TLS_CERT_FILE`]: certFile, [`${prefix}_TLS_KEY_FILE`]: keyFile },
  };
}

async function portOf(starting: Promise<{ url: string; close(): Promise<void> }>) {
  const server = await starting;
  onTestFinished(() => server.close());
  return [Number(new URL(server.url).port)];
}

const SERVERS = {
  async KEYTURN(env) {
    const mutual = await freePort();
    const { server } = await AuthServer.forTest({ env: { ...env, KEYTURN_MTLS_PORT: String(mutual) } });
    return [server.port, mutual];
  },
  GATE(env) {
    const settings = { KEYTURN_ISSUER: auth.issuer, GATE_AUDIENCE: CONTACTS, GATE_PORT: '0', GATE_LOG_LEVEL: 'silent' };
    return portOf(startGate(readGateConfig({ ...env, ...settings }), []));
  },
  async CONTACTS(env) {
    const { url, drop } = await createDatabase();
    onTestFinished(drop);
    const settings = { CONTACTS_DATABASE_URL: url, CONTACTS_PORT: '0', CONTACTS_LOG_LEVEL: 'silent' };
    return portOf(startContacts(readContactsConfig({ ...env, ...settings, KEYTURN_ISSUER: auth.issuer })));
  },
};

test.each(Object.keys(SERVERS))('a renewed %s_TLS_CERT_FILE is served without a restart', async (prefix) => {
  const secret = mountedSecret(prefix);
  const ports = await SERVERS[prefix](secret.env);
  for (const port of ports) expect(await servedAt(port)).toBe(idOf(first));
  secret.replace(second);
  for (const port of ports) await expect.poll(() => servedAt(port)).toBe(idOf(second));
});

test('while the files do not match, the earlier certificate is served, and the log says so', async () => {
  const { env, certFile, keyFile } = mountedSecret('KEYTURN');
  const { server, logLines } = await AuthServer.forTest({ env });
  const warnings = () => logLines.filter((line) => line.includes('Still serving the earlier TLS certificate')).length;
  const ofAnotherType = generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' });
  for (const [file, text] of [
    [keyFile, ofAnotherType],
    [certFile, second.cert],
    [keyFile, ''],
  ]) {
    const before = warnings();
    writeFileSync(file, text);
    await expect.poll(warnings).toBeGreaterThan(before);
    expect(await servedAt(server.port)).toBe(idOf(first));
  }
  writeFileSync(keyFile, second.key);
  await expect.poll(() => servedAt(server.port)).toBe(idOf(second));
});
