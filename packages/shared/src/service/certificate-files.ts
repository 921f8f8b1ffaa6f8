import { createPrivateKey, X509Certificate } from 'node:crypto';
import { unwatchFile, watchFile } from 'node:fs';
import type { Server } from 'node:http';
import { createSecureContext, Server as TlsServer } from 'node:tls';
import { errorMessage } from '../errors.js';
import { SECOND } from './durations.js';
import { OperatorError } from './operator-error.js';
import { type Environment, textSetting } from './settings.js';
import { readTextFile, trimLines } from './text.js';

type KeyPair = { cert: string; key: string };

/** A server's certificate chain and key in PEM, and the files that they came from. */
export type ServerCertificate = KeyPair & { source?: { paths: string[]; read(): KeyPair } };

type Log = Record<'info' | 'warn', (message: string) => void>;

/** `prefix` begins the settings' names, such as `KEYTURN`. */
export function readServerCertificate(env: Environment, prefix: string): ServerCertificate | undefined {
  const [certName, keyName] = [`${prefix}_TLS_CERT_FILE`, `${prefix}_TLS_KEY_FILE`];
  const paths = [certName, keyName].flatMap((name) => textSetting(env, name) ?? []);
  if (paths.length === 0) return undefined;

  function read(): KeyPair {
    const [cert, key] = [pemFileSetting(env, certName), pemFileSetting(env, keyName)];
    if (!cert || !key) throw new OperatorError(`Set both ${certName} and ${keyName}, to files that are not empty.`);
    try {
      createSecureContext({ cert, key });
      // OpenSSL accepts a key of another type than the certificate's, and then fails every handshake.
      if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) throw new Error('they do not match');
    } catch (error) {
      throw new OperatorError(
        `${certName} and ${keyName} must be a certificate chain and its key, in PEM without a passphrase: ${errorMessage(error)}`,
      );
    }
    return { cert, key };
  }
  return { ...read(), source: { paths, read } };
}

/** Until `server` closes, its new connections get the newest usable certificate from the files. */
export function followRenewals(server: Server, certificate: ServerCertificate | undefined, log: Log): void {
  if (!(server instanceof TlsServer) || certificate?.source === undefined) return;
  const { paths, read } = certificate.source;
  let served = certificate.cert;

  const renew = (): void => {
    try {
      const renewed = read();
      if (renewed.cert === served) return;
      server.setSecureContext(renewed);
      served = renewed.cert;
      log.info(`Now serving the renewed TLS certificate, which is valid until ${new X509Certificate(served).validTo}.`);
    } catch (error) {
      log.warn(`Still serving the earlier TLS certificate. ${errorMessage(error)}`);
    }
  };
  // Polling follows symbolic links, which Kubernetes and certbot replace. The system's file events would not.
  for (const path of paths) watchFile(path, { interval: SECOND, persistent: false }, renew);
  server.once('close', () => {
    for (const path of paths) unwatchFile(path, renew);
  });
  renew();
}

/** All the certificates in a PEM file. `what` describes the expected ones, for the error message. */
export function certificatesSetting(
  env: Environment,
  name: string,
  what = 'one or more certificates',
): X509Certificate[] | undefined {
  const pem = pemFileSetting(env, name);
  if (pem === undefined) return undefined;
  const problem = new OperatorError(`${name} must hold ${what}, in PEM.`);
  const blocks = pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g);
  if (blocks === null) throw problem;
  try {
    return blocks.map((block) => new X509Certificate(block));
  } catch {
    throw problem;
  }
}

function pemFileSetting(env: Environment, name: string): string | undefined {
  const path = textSetting(env, name);
  try {
    return path === undefined ? undefined : trimLines(readTextFile(path, 1024 * 1024));
  } catch (error) {
    throw new OperatorError(`${name}: ${errorMessage(error)}`);
  }
}
