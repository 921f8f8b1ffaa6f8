import type { RequestListener } from 'node:http';
import { type Transport, traced } from '@keyturn/shared/service';
import type { Logger } from 'pino';
import type { RefusalLog } from '../../model/clients/refusals.js';
import type { Metrics } from '../../operations/metrics.js';
import { endpointUrl, PATHS } from '../../platform/paths.js';
import { endpointServer } from './endpoints.js';
import { failureReporter } from './errors.js';
import { withFastPath } from './fast-path.js';
import { koaApp, type Routes } from './koa-app.js';
import { requestReader } from './request.js';
import { requestTracker } from './tracking.js';

type Dependencies = Routes & {
  transport: Transport;
  /** Aborts when connections should no longer be kept open. */
  draining: AbortSignal;
  stopping: AbortSignal;
  metrics: Metrics | undefined;
  refusals: RefusalLog;
  log: Logger;
};

const ROUTINE_PATHS = [PATHS.health, PATHS.readiness, PATHS.feed, PATHS.jwks, '/.well-known/'];

export function requestListener(dependencies: Dependencies): RequestListener {
  const { draining, metrics, log } = dependencies;
  const readRequest = requestReader(dependencies.transport, dependencies.stopping);
  const report = failureReporter(log, dependencies.refusals);
  const serveEndpoint = endpointServer(readRequest, report);
  const shared = { ...dependencies, readRequest, report, serveEndpoint, track: requestTracker(draining, metrics, log) };
  return traced(withFastPath(koaApp(shared), shared), routinePaths(dependencies.issuer));
}

/** What probes and verifiers ask of a server that is otherwise idle. A proxy may pass the issuer's path on, or strip it. */
function routinePaths(issuer: string): (path: string) => boolean {
  const paths = ROUTINE_PATHS.flatMap((path) => [path, new URL(endpointUrl(issuer, path)).pathname]);
  return (path) => paths.some((each) => (each.endsWith('/') ? path.startsWith(each) : path === each));
}
