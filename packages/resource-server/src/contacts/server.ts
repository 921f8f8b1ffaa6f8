import { fileURLToPath } from 'node:url';
import {
  closeServer,
  createTransportServer,
  Database,
  DatabaseUnavailableError,
  databaseUrlWarnings,
  followRenewals,
  httpOrigin,
  listen,
  migrate,
  OperatorError,
  traced,
  untraced,
} from '@keyturn/shared/service';
import { type DestinationStream, pino } from 'pino';
import { isProbe } from '../service/probes.js';
import { createServiceGuard, HTTP_LIMITS } from '../service/settings.js';
import { READ_SCOPE, WRITE_SCOPE } from './api/routes.js';
import { SAMPLE_CONTACTS } from './api/samples.js';
import { addSampleContacts } from './api/store.js';
import { createApp } from './app.js';
import type { ContactsConfig } from './config.js';

export type ContactsServer = { url: string; close(): Promise<void> };

const MIGRATIONS = fileURLToPath(new URL('../../../../migrations/contacts', import.meta.url));

export function startContacts(config: ContactsConfig, logTo?: DestinationStream): Promise<ContactsServer> {
  return untraced(() => start(config, logTo));
}

async function start(config: ContactsConfig, logTo: DestinationStream | undefined): Promise<ContactsServer> {
  const { issuer, audience, transport, page, corsOrigins } = config;
  const log = pino({ name: 'contacts', level: config.logLevel }, logTo);
  const guard = createServiceGuard(config, log, {
    signIn: page && { ...page, scopes: ['profile', READ_SCOPE, WRITE_SCOPE] },
    cors: corsOrigins.length > 0 ? { origins: corsOrigins } : undefined,
  });
  for (const { message, fix } of databaseUrlWarnings(config.databaseUrl)) log.warn(`${message} ${fix}`);
  const database = new Database(config.databaseUrl);
  const server = createTransportServer(transport, HTTP_LIMITS, config.clientCertificates);
  server.on('request', traced(createApp(config, guard, database, log).callback(), isProbe));
  const close = async (): Promise<void> => {
    await closeServer(server);
    await Promise.all([guard.close(), database.close()]);
  };

  try {
    const applied = await migrate(config.databaseUrl, { folder: MIGRATIONS, table: 'contacts_migrations' });
    if (applied.length > 0) log.info({ applied }, 'Migrated the database');
    if (config.sampleData) await addSampleContacts(database, SAMPLE_CONTACTS);
    const port = await listen(server, config.host, config.port, 'CONTACTS');
    followRenewals(server, transport.tls, log);
    const url = httpOrigin(config.host, port, transport.tls !== undefined);
    log.info({ url, issuer, audience }, 'Listening');
    return { url, close };
  } catch (error) {
    await close();
    if (!(error instanceof DatabaseUnavailableError)) throw error;
    throw new OperatorError(`${error.message}. ${error.remedyIn('CONTACTS_DATABASE_URL')}`);
  }
}
