import type { Server } from 'node:http';
import type { Logger } from 'pino';
import type { Guard } from '../guard/guard.js';
import type { GateConfig } from './config.js';
import type { IdentityHeaders } from './identity-headers.js';
import type { GateMetrics } from './metrics.js';
import type { Sites } from './sites.js';

/** What forward auth and the reverse proxy both work with. */
export type Gate = {
  config: GateConfig;
  guard: Guard;
  sites: Sites;
  identity: IdentityHeaders;
  log: Logger;
  metrics: GateMetrics | undefined;
};

export type Listener = { server: Server; close(): Promise<void> };

export function logFailure(log: Logger, error: unknown): void {
  log.error({ stack: error instanceof Error ? error.stack : String(error) }, 'A request failed');
}
