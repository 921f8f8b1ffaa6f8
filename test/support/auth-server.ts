import { randomBytes } from 'node:crypto';
import { pino } from 'pino';
import { onTestFinished } from 'vitest';
import { type RunningServer, startServer } from '../../packages/auth-server/src/app.js';
import { applySetup } from '../../packages/auth-server/src/operations/setup/apply.js';
import { parseSetup } from '../../packages/auth-server/src/operations/setup/definition.js';
import { type Change, makeChange } from '../../packages/auth-server/src/platform/changes/change.js';
import { readConfig } from '../../packages/auth-server/src/platform/settings/config.js';
import { createMigratedDatabase } from './database.js';
import { environment, Process, repository } from './processes.js';

export const CONTACTS = 'https://contacts.example';
export const BILLING = 'https://billing.example';
export const PASSWORD = 'correct horse battery';
export const TESTER = { name: 'test' };

/** The secret of every client and API in `SETUP`. */
export const secretOf = (name: string) => `${name}-secret-0123456789abcdef`;

export const SETUP = {
  apis: [
    {
      name: 'contacts',
      secret: secretOf('contacts'),
      audience: CONTACTS,
      scopes: ['contacts:read', { name: 'contacts:write', roles: ['Editor', 'Administrator'] }],
    },
    { name: 'billing', secret: secretOf('billing'), audience: BILLING, scopes: ['billing:read'] },
  ],
  clients: [
    {
      client_id: 'reports',
      client_secret: secretOf('reports'),
      grant_types: ['client_credentials'],
      scope: 'contacts:read',
    },
    {
      client_id: 'terminal',
      client_secret: secretOf('terminal'),
      grant_types: ['password', 'refresh_token', 'client_credentials'],
      scope: 'contacts:read contacts:write billing:read',
    },
    {
      client_id: 'phone',
      token_endpoint_auth_method: 'none',
      grant_types: ['password', 'refresh_token'],
      scope: 'contacts:read',
    },
  ],
  users: [
    { username: 'reader', password: PASSWORD },
    { username: 'editor', name: 'Editor of Contacts', password: PASSWORD, roles: ['Editor'] },
  ],
};

type Fields = Record<string, string | undefined>;
type Options = { setup?: object; env?: Fields };

export const basic = (name: string, secret = secretOf(name)) =>
  `Basic ${Buffer.from(`${name}:${secret}`).toString('base64')}`;

export const form = (fields: Record<string, string | string[] | undefined>) =>
  new URLSearchParams(
    Object.entries(fields).flatMap(([name, value]) => [value ?? []].flat().map((each) => [name, each])),
  );

/** An auth server in this process, on a database of its own, with a clock that a test can move. */
export class AuthServer {
  readonly logLines: string[] = [];
  server!: RunningServer;
  #cleanUp = async () => {};

  private constructor(
    readonly env: Fields,
    private readonly time: { offset: number },
  ) {}

  /** For a whole file, which closes it. */
  static async start({ setup = SETUP, env }: Options = {}) {
    const database = await createMigratedDatabase();
    const settings = { DATABASE_URL: database.url, KEYTURN_MASTER_KEY: randomBytes(32).toString('base64'), ...env };
    const auth = await new AuthServer(settings, { offset: 0 }).#listen();
    auth.#cleanUp = database.drop;
    await auth.apply(setup);
    return auth;
  }

  /** For one test, at whose end it closes. */
  static async forTest(options?: Options) {
    const auth = await AuthServer.start(options);
    onTestFinished(() => auth.close());
    return auth;
  }

  /** Another replica, with the same database, issuer and clock, until the end of the test. */
  async addReplica(env?: Fields) {
    const replica = await new AuthServer(
      { ...this.env, KEYTURN_ISSUER: this.issuer, KEYTURN_PORT: '0', ...env },
      this.time,
    ).#listen();
    onTestFinished(() => replica.close());
    return replica;
  }

  async #listen() {
    const log = pino({ level: 'debug' }, { write: (line: string) => void this.logLines.push(line) });
    this.server = await startServer(readConfig({ KEYTURN_PORT: '0', ...this.env }), log, () => this.now);
    return this;
  }

  get now() {
    return Date.now() + this.time.offset;
  }
  get issuer() {
    return this.server.issuer;
  }
  get url() {
    return `http://127.0.0.1:${this.server.port}`;
  }
  get installation() {
    return this.server.installation;
  }

  async close() {
    await this.server.close();
    await this.#cleanUp();
  }

  /** Moves the clock. Other replicas notice at their next poll. */
  async advance(milliseconds: number) {
    this.time.offset += milliseconds;
    await this.server.replica.sync().catch(() => {});
  }

  /** Waits for an operator's action, and for this replica to know of it. */
  async settled<T>(action: Promise<T>) {
    const result = await action;
    await this.server.replica.sync();
    return result;
  }

  apply(setup: object, options = {}) {
    return this.settled(applySetup(this.installation, TESTER, parseSetup(setup), options));
  }

  change<T>(work: (change: Change) => Promise<T>) {
    return this.settled(makeChange(this.installation, TESTER, work));
  }

  /** Runs the built `keyturn` against this server's database. */
  cli(args: string[], { env, input }: { env?: Fields; input?: string } = {}) {
    return keyturn(args, { ...this.env, ...env }, input);
  }

  async post(path: string, fields: Fields | URLSearchParams, headers: Record<string, string> = {}) {
    const body = fields instanceof URLSearchParams ? fields : form(fields);
    return read(await fetch(this.url + path, { method: 'POST', body, headers }));
  }

  async get(path: string, headers: Record<string, string> = {}) {
    return read(await fetch(this.url + path, { headers }));
  }

  /** Posts as a client or an API of `SETUP`. */
  postAs(name: string, path: string, fields: Fields, headers: Record<string, string> = {}) {
    return name === 'phone'
      ? this.post(path, { client_id: name, ...fields }, headers)
      : this.post(path, fields, { authorization: basic(name), ...headers });
  }

  clientToken(client = 'reports', fields: Fields = {}) {
    return this.postAs(client, '/token', { grant_type: 'client_credentials', ...fields });
  }

  signIn(username = 'editor', fields: Fields = {}, client = 'terminal', headers: Record<string, string> = {}) {
    const request = { grant_type: 'password', username, password: PASSWORD, resource: CONTACTS, ...fields };
    return this.postAs(client, '/token', request, headers);
  }

  refresh(token: string, fields: Fields = {}, client = 'terminal') {
    return this.postAs(client, '/token', { grant_type: 'refresh_token', refresh_token: token, ...fields });
  }

  async isActive(token: string, asker = 'contacts') {
    const { status, body } = await this.postAs(asker, '/introspect', { token });
    if (status !== 200) throw new Error(`Introspection gave ${status}: ${JSON.stringify(body)}`);
    return body.active;
  }
}

export function keyturn(args: string[], env: Fields, input = '') {
  const process_ = new Process(process.execPath, [`${repository}/bin/keyturn.js`, ...args], { env: environment(env) });
  process_.child.stdin?.end(input);
  return process_.ended;
}

export async function read(response: Response) {
  const text = await response.text();
  const isJson = response.headers.get('content-type')?.includes('json');
  return { status: response.status, headers: response.headers, body: isJson ? JSON.parse(text) : text };
}

/** What a refusal looks like, for `toMatchObject`. */
export const refusal = (status: number, error: string) => ({ status, body: { error } });
