import {
  closeServer,
  createTransportServer,
  followRenewals,
  httpOrigin,
  listen,
  untraced,
} from '@keyturn/shared/service';
import { type DestinationStream, pino } from 'pino';
import { createServiceGuard, HTTP_LIMITS } from '../service/settings.js';
import { checkAgainstRules, doubtfulRules, type GateConfig } from './config.js';
import { forwardAuthListener } from './forward-auth.js';
import type { Listener } from './gate.js';
import { IdentityHeaders } from './identity-headers.js';
import type { GateRule } from './rules.js';
import { Sites } from './sites.js';

export type GateServer = { url: string; metricsPort: number | undefined; close(): Promise<void> };

export function startGate(
  config: GateConfig,
  rules: readonly GateRule[],
  logTo?: DestinationStream,
): Promise<GateServer> {
  return untraced(() => start(config, rules, logTo));
}

async function start(
  config: GateConfig,
  rules: readonly GateRule[],
  logTo: DestinationStream | undefined,
): Promise<GateServer> {
  const { host, transport, issuer, audience, upstream } = config;
  checkAgainstRules(config, rules);
  const log = pino({ name: 'gate', level: config.logLevel }, logTo);
  for (const message of doubtfulRules(config, rules)) log.warn(message);
  const guard = createServiceGuard(config, log);
  const listeners: Listener[] = [];
  const close = async (): Promise<void> => {
    for (const listener of listeners) await listener.close();
    await guard.close();
  };

  try {
    const metrics = config.metrics && new (await import('./metrics.js')).GateMetrics(guard);
    const sites = new Sites(config, guard, rules);
    const gate = { config, guard, sites, identity: new IdentityHeaders(rules[0]?.headers ?? []), log, metrics };
    const isProxy = rules.some((rule) => rule.upstream ?? upstream);
    const main = isProxy ? (await import('./proxy/listener.js')).proxyListener(gate) : forwardAuthListener(gate);
    listeners.push(main);
    // Node drops headers past a count, and those would reach the app unseen. The size limit still holds.
    main.server.maxHeadersCount = 0;

    let metricsPort: number | undefined;
    if (config.metrics && metrics) {
      const server = createTransportServer({ tls: undefined }, HTTP_LIMITS, false).on('request', metrics.handler);
      listeners.push({ server, close: () => closeServer(server) });
      metricsPort = await listen(server, config.metrics.host, config.metrics.port, 'GATE_METRICS');
    }
    const url = httpOrigin(host, await listen(main.server, host, config.port, 'GATE'), transport.tls !== undefined);
    followRenewals(main.server, transport.tls, log);
    const signIn = config.signIn && { redirect_uris: sites.redirectUris };
    log.info({ url, issuer, audience, upstream, metricsPort, rules: rules.length, ...signIn }, 'Listening');
    return { url, metricsPort, close };
  } catch (error) {
    await close();
    throw error;
  }
}
