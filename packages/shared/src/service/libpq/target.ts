import { existsSync } from 'node:fs';
import { homedir, userInfo } from 'node:os';
import { join } from 'node:path';
import { OperatorError } from '../operator-error.js';
import { type Parameters, parseUrl } from './url.js';

const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'] as const;
type SslMode = (typeof SSL_MODES)[number];

/** `host` is a name, an address, or the folder of a Unix socket. `address` is where to connect. */
export type Server = { host: string; address: string; port: number };

/** What a URL means, with the defaults of libpq, which is what `psql` connects with. */
export type Target = {
  servers: Server[];
  user: string;
  database: string;
  sslMode: SslMode;
  /** A CA file, or `system`. Without one, the `verify` modes use Node's built-in CAs. */
  rootCert: string | undefined;
  parameters: Parameters;
  /** The names of the parameters that have no effect. */
  ignored: string[];
};

/** The parameters that have an effect, each with the environment variable that gives its default. */
const VARIABLES: Record<string, string | undefined> = {
  host: 'PGHOST',
  hostaddr: 'PGHOSTADDR',
  port: 'PGPORT',
  dbname: 'PGDATABASE',
  user: 'PGUSER',
  password: 'PGPASSWORD',
  passfile: 'PGPASSFILE',
  require_auth: 'PGREQUIREAUTH',
  channel_binding: 'PGCHANNELBINDING',
  connect_timeout: 'PGCONNECT_TIMEOUT',
  options: 'PGOPTIONS',
  application_name: 'PGAPPNAME',
  fallback_application_name: undefined,
  target_session_attrs: 'PGTARGETSESSIONATTRS',
  gssencmode: 'PGGSSENCMODE',
  sslmode: 'PGSSLMODE',
  sslnegotiation: 'PGSSLNEGOTIATION',
  sslrootcert: 'PGSSLROOTCERT',
  sslcrl: 'PGSSLCRL',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslpassword: undefined,
  ssl_min_protocol_version: 'PGSSLMINPROTOCOLVERSION',
  ssl_max_protocol_version: 'PGSSLMAXPROTOCOLVERSION',
  // These are node-postgres's.
  ssl: undefined,
  uselibpqcompat: undefined,
  statement_timeout: undefined,
  lock_timeout: undefined,
  idle_in_transaction_session_timeout: undefined,
  query_timeout: undefined,
};

export const TLS_VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'] as const;
const CHOICES: Record<string, readonly string[]> = {
  sslmode: [...SSL_MODES, 'no-verify'],
  sslnegotiation: ['postgres', 'direct'],
  channel_binding: ['disable', 'prefer', 'require'],
  gssencmode: ['disable', 'prefer'],
  target_session_attrs: ['any', 'read-write', 'primary', 'read-only', 'standby', 'prefer-standby'],
  ssl_min_protocol_version: TLS_VERSIONS,
  ssl_max_protocol_version: TLS_VERSIONS,
};

const MODE_OF_SSL: Parameters = {
  true: 'require',
  1: 'require',
  0: 'disable',
  false: 'disable',
  'no-verify': 'no-verify',
};
const SOCKET_FOLDERS = ['/var/run/postgresql', '/tmp'];
const DEFAULT_PORT = 5432;

/** An error's message is written to follow the setting's name: "DATABASE_URL has ...". */
export function targetOf(url: string): Target {
  const given = parseUrl(url);
  given.sslmode ||= MODE_OF_SSL[given.ssl ?? ''];
  const parameters: Parameters = {};
  for (const [name, variable] of Object.entries(VARIABLES))
    parameters[name] = given[name] || (variable && process.env[variable]) || undefined;
  for (const [name, choices] of Object.entries(CHOICES)) {
    const value = parameters[name];
    if (value !== undefined && !choices.includes(value))
      throw new OperatorError(`has ${name}=${value}. Set it to one of: ${choices.join(', ')}.`);
  }
  const user = parameters.user ?? process.env.USER ?? accountName();
  return {
    servers: serversOf(parameters),
    user,
    database: parameters.dbname ?? user,
    ...tlsOf(parameters),
    parameters,
    ignored: Object.keys(given).filter((name) => !Object.hasOwn(VARIABLES, name)),
  };
}

function accountName(): string {
  try {
    return userInfo().username;
  } catch {
    throw new OperatorError('names no user, and this process has no account whose name it could take. Add the user.');
  }
}

/** One of libpq's files in the home folder, if it is there. */
export function homeFile(...path: string[]): string | undefined {
  try {
    return [join(homedir(), ...path)].find(existsSync);
  } catch {
    // A container's user may have no home.
    return undefined;
  }
}

export function isSocket({ address }: Server): boolean {
  return address.startsWith('/');
}

export function nameOf(server: Server): string {
  const { host, port } = server;
  return isSocket(server) ? join(host, `.s.PGSQL.${port}`) : `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

function serversOf({ host = '', hostaddr = '', port = '' }: Parameters): Server[] {
  const hosts = host.split(',');
  const addresses = hostaddr.split(',');
  const ports = port.split(',').map((text) => Number(text || DEFAULT_PORT));
  const length = Math.max(hosts.length, addresses.length);
  if (ports.some((each) => !Number.isInteger(each) || each < 1 || each > 65_535))
    throw new OperatorError('has a port that is not a number from 1 to 65535.');
  if (ports.length !== 1 && ports.length !== length)
    throw new OperatorError(`has ${ports.length} ports for ${length} hosts. Give one port, or one for each host.`);

  return Array.from({ length }).flatMap((_, index) => {
    const port = ports[index] ?? ports[0] ?? DEFAULT_PORT;
    const host = hosts[index] || addresses[index];
    if (host) return [{ host, address: addresses[index] || host, port }];
    const local = SOCKET_FOLDERS.filter((folder) => existsSync(join(folder, `.s.PGSQL.${port}`)));
    return [...local, 'localhost'].map((host) => ({ host, address: host, port }));
  });
}

function tlsOf({ sslmode, sslrootcert, sslnegotiation }: Parameters): Pick<Target, 'sslMode' | 'rootCert'> {
  if (sslmode === 'no-verify') return { sslMode: 'require', rootCert: undefined };
  const isDirect = sslnegotiation === 'direct';
  const rootCert = sslrootcert ?? homeFile('.postgresql', 'root.crt');
  const sslMode =
    SSL_MODES.find((mode) => mode === sslmode) ?? (rootCert === 'system' || isDirect ? 'verify-full' : 'prefer');
  // Anyone can get a certificate from a public CA, so with those only the host name proves who the server is.
  if (rootCert === 'system' && sslMode !== 'verify-full')
    throw new OperatorError(`has sslrootcert=system with sslmode=${sslMode}. Set sslmode=verify-full.`);
  if (isDirect && !demandsTls(sslMode))
    throw new OperatorError(`has sslnegotiation=direct with sslmode=${sslMode}. Set sslmode=verify-full.`);
  return { sslMode: sslMode === 'verify-ca' && rootCert === undefined ? 'verify-full' : sslMode, rootCert };
}

export function demandsTls(mode: SslMode): boolean {
  return SSL_MODES.indexOf(mode) >= SSL_MODES.indexOf('require');
}
