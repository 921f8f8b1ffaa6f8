import { databaseUrlWarnings, untraced } from '@keyturn/shared/service';
import type { Logger } from 'pino';
import { ticketAcceptor } from './identity/kerberos/acceptor.js';
import type { PasskeyCeremonies } from './identity/passkeys/ceremonies.js';
import { relyingPartyOf } from './identity/passkeys/relying-party.js';
import { Replica } from './model/replica/replica.js';
import { adoptPolicy } from './operations/adopt-policy.js';
import type { Metrics } from './operations/metrics.js';
import type { Installation } from './platform/changes/change.js';
import { openInstallation, policyOf } from './platform/installation/open.js';
import { type Job, startJobs } from './platform/jobs.js';
import { prepareProxy } from './platform/outbound/proxy.js';
import { loadMailLibrary } from './platform/outbox/smtp.js';
import { type Config, issuerOf } from './platform/settings/config.js';
import type { Clock } from './platform/time.js';
import { type Listener, onDatabaseTime, openListener } from './web/http/listener.js';
import { wire } from './wiring.js';

const REWOUND =
  'The database has lost changes, as after a failover or a restore. This server repeats the revocations that it remembers. ' +
  'Other changes are lost: see `keyturn audit --event database`, and make them again.';

export type RunningServer = {
  issuer: string;
  port: number;
  installation: Installation;
  replica: Replica;
  metricsPort: number | undefined;
  /** The server's background jobs. */
  jobs: Job[];
  /** Reports itself not ready and closes connections as their requests end, but still serves. */
  drain(): void;
  close(): Promise<void>;
};

/**
 * Loads all the code that the settings call for, since an upgrade may replace the files of a running server.
 * `clock` stands in for the database's clock, except that the sweep deletes nothing that is still live by the real time.
 */
export function startServer(config: Config, log: Logger, clock?: Clock): Promise<RunningServer> {
  return untraced(() => start(config, log, clock));
}

async function start(config: Config, log: Logger, clock: Clock | undefined): Promise<RunningServer> {
  const draining = new AbortController();
  const stopping = new AbortController();
  const listeners: { close(): Promise<void> }[] = [];
  const cleanUps: (() => Promise<unknown>)[] = [];
  const close = async (): Promise<void> => {
    draining.abort();
    stopping.abort();
    await Promise.all(listeners.map((listener) => listener.close()));
    for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
  };

  try {
    // Listening comes first: a taken port is reported at once, and the default issuer needs the port.
    const { clientCertificates: certificates } = config;
    const main = await openListener(config, config.port, 'KEYTURN', certificates?.askOnMainPort ?? false, log);
    listeners.push(main);
    const mutual =
      certificates?.port === undefined
        ? undefined
        : await openListener(config, certificates.port, 'KEYTURN_MTLS', true, log);
    if (mutual) listeners.push(mutual);
    const issuer = issuerOf(config, main.port);
    const mutualTls = certificates && { url: certificates.url ?? (mutual && withPort(issuer, mutual.port)) };
    const acceptTicket = config.kerberos && (await ticketAcceptor(config.kerberos, issuer));
    if (config.mail) await loadMailLibrary();
    await prepareProxy();

    for (const message of config.ignoredSettings) log.warn(message);
    for (const { message, fix } of databaseUrlWarnings(config.databaseUrl)) log.warn(`${message} ${fix}`);
    const installation = await openInstallation(config, {
      clock,
      report: (message) => log.info(message),
      warn: (message) => log.warn(message),
    });
    cleanUps.push(installation.close);
    const policy = policyOf(config, issuer);
    await adoptPolicy(installation, policy);

    // The replica has its own connection, so that a busy pool cannot delay a revocation.
    const watch = installation.db.openWatch();
    cleanUps.push(() => watch.close());
    const replica = new Replica({ ...installation, db: watch }, policy, (report) => log.error(report, REWOUND));
    await replica.sync();
    installation.db.setPrecondition(() => replica.sharesHistory());

    const scraped = config.metrics && (await serveMetrics(config.metrics, installation, replica, log));
    if (scraped) cleanUps.push(scraped.close);

    const { handler, jobs, finish } = wire({
      config,
      issuer,
      mutualTls,
      acceptTicket,
      passkeys: await loadPasskeys(installation, issuer, config.brand.name),
      installation,
      replica,
      metrics: scraped?.metrics,
      draining: draining.signal,
      stopping: stopping.signal,
      log,
    });
    cleanUps.push(finish, startJobs(jobs, log));
    for (const listener of [main, mutual]) listener?.serve(onDatabaseTime(installation.databaseClock, handler));
    return {
      issuer,
      port: main.port,
      installation,
      replica,
      metricsPort: scraped?.port,
      jobs,
      drain: () => draining.abort(),
      close,
    };
  } catch (error) {
    await close();
    throw error;
  }
}

/** The WebAuthn library takes 25 MB, which an issuer that cannot have passkeys need not spend. */
async function loadPasskeys(
  installation: Installation,
  issuer: string,
  name: string,
): Promise<PasskeyCeremonies | undefined> {
  const party = relyingPartyOf(issuer);
  if (party === undefined) return undefined;
  const { PasskeyCeremonies } = await import('./identity/passkeys/ceremonies.js');
  return new PasskeyCeremonies(installation, { ...party, name });
}

/** Metrics have their own port, so that a proxy for the public port does not expose them by accident. */
async function serveMetrics(
  { host, port }: { host: string; port: number },
  installation: Installation,
  replica: Replica,
  log: Logger,
): Promise<Listener & { metrics: Metrics }> {
  const metrics = (await import('./operations/metrics.js')).createMetrics(installation, replica);
  const listener = await openListener({ host, transport: { tls: undefined } }, port, 'KEYTURN_METRICS', false, log);
  listener.serve(metrics.handler);
  return { ...listener, metrics };
}

function withPort(issuer: string, port: number): string {
  const url = new URL(issuer);
  url.port = String(port);
  return url.href;
}
