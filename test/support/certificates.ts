import { execFileSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** In PEM, and as files. */
export type Certificate = { cert: string; key: string; certFile: string; keyFile: string };

export const derOf = ({ cert }: Certificate) => new X509Certificate(cert).raw;

/** A client for a setup file. `fields` say which certificate it shows. */
export const machine = (client_id: string, method: string, fields: object) => ({
  client_id,
  token_endpoint_auth_method: method,
  grant_types: ['client_credentials'],
  scope: 'contacts:read',
  ...fields,
});

type Options = {
  /** Without one, the certificate is self-signed. */
  issuer?: Certificate;
  /** With -1 it has expired. */
  days?: number;
  /** Lines of openssl's x509v3_config, such as `subjectAltName=DNS:a.example`. */
  extensions?: string[];
};

/** Makes certificates with the `openssl` program, in a folder that lasts until `close()`. */
export class Certificates {
  readonly folder = mkdtempSync(join(tmpdir(), 'keyturn-certificates-'));
  #count = 0;
  /** Issues the `server()` and `client()` certificates, unless they name another. */
  readonly ca = this.authority('/CN=Test Authority');

  authority(subject: string, options: Options = {}) {
    const extensions = ['basicConstraints=critical,CA:TRUE', 'keyUsage=critical,keyCertSign,cRLSign'];
    return this.make(subject, { extensions, ...options });
  }

  server(names = 'IP:127.0.0.1,DNS:localhost', options: Options = {}) {
    const extensions = [`subjectAltName=${names}`, 'extendedKeyUsage=serverAuth'];
    return this.make('/CN=Test Server', { issuer: this.ca, extensions, ...options });
  }

  client(subject: string, options: Options = {}) {
    return this.make(subject, { issuer: this.ca, extensions: ['extendedKeyUsage=clientAuth'], ...options });
  }

  /** `subject` is in openssl's form: `/O=Example/CN=reports`. */
  make(subject: string, { issuer, days = 2, extensions = [] }: Options = {}): Certificate {
    const [certFile, keyFile, extFile] = ['crt', 'key', 'ext'].map((end) => join(this.folder, `${this.#count}.${end}`));
    this.#count++;
    writeFileSync(extFile, ['basicConstraints=CA:FALSE', ...extensions].join('\n'));
    const newKey = 'req -new -utf8 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'.split(' ');
    const input = execFileSync('openssl', [...newKey, '-keyout', keyFile, '-subj', subject], { stdio: 'pipe' });
    const signer = issuer ? ['-CA', issuer.certFile, '-CAkey', issuer.keyFile] : ['-signkey', keyFile];
    const sign = ['x509', '-req', ...signer, '-days', String(days), '-extfile', extFile, '-out', certFile];
    execFileSync('openssl', sign, { input, stdio: 'pipe' });
    return { cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8'), certFile, keyFile };
  }

  close() {
    rmSync(this.folder, { recursive: true, force: true });
  }
}
