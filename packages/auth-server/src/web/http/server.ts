import type { RequestListener } from 'node:http';
import type { Transport } from '@keyturn/shared/service';
import type { Logger } from 'pino';
import type { RefusalLog } from '../../model/clients/refusals.js';
import type { Metrics } from '../../operations/metrics.js';
import { lazy } from '../../platform/lazy.js';
import { errorReply, failureReporter, type RequestLabel, requestIds } from './errors.js';
import { withFastPath } from './fast-path.js';
import type { Routes } from './koa-app.js';
import { encodeReply } from './reply.js';
import { requestReader } from './request.js';

type Dependencies = Routes & {
  transport: Transport;
  /** Aborts when connections should no longer be kept open. */
  draining: AbortSignal;
  stopping: AbortSignal;
  metrics: Metrics | undefined;
  refusals: RefusalLog;
  log: Logger;
};

export function requestListener(dependencies: Dependencies): RequestListener {
  const { metrics, log } = dependencies;
  const readRequest = requestReader(dependencies.transport, dependencies.stopping);
  const report = failureReporter(log, dependencies.refusals);
  const idOf = requestIds();
  const logsEveryRequest = log.isLevelEnabled('debug');

  function observe(request: RequestLabel, status: number, startedAt: number): void {
    const ms = performance.now() - startedAt;
    metrics?.observeRequest(request.route, status, ms / 1000);
    if (logsEveryRequest) log.debug({ ...request, status, ms: Math.round(ms) }, 'A request ended.');
  }

  const shared = { ...dependencies, readRequest, report, idOf, observe };
  const loadApp = lazy(async () => (await import('./koa-app.js')).koaApp(shared));
  const throughKoa: RequestListener = (request, response) => {
    loadApp().then(
      (app) => app(request, response),
      (error: unknown) => {
        const label = { requestId: idOf(request), method: request.method ?? '', route: 'unknown' };
        const { status, headers, text } = encodeReply(errorReply(report(error, label)));
        response.writeHead(status, headers).end(text);
      },
    );
  };
  return withFastPath(throughKoa, shared);
}
