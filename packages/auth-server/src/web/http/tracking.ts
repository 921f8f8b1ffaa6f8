import { randomBytes } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { noteInSpan } from '@keyturn/shared/service';
import type { Logger } from 'pino';
import type { Metrics } from '../../operations/metrics.js';

/** What logs and metrics may say of a request. It has the route's pattern, since a path can hold an API key. */
export type RequestLabel = { requestId: string; method: string; route: string; client_id: string | undefined };

/** What every request has, whether an endpoint or a page answers it. */
export type Tracked = {
  label: RequestLabel;
  /** Adds the headers of every reply to `headers`. Call it just before they are sent. */
  withCommonHeaders(headers: Record<string, string>): Record<string, string>;
  /** Counts, traces and logs the request. */
  end(status: number): void;
};

const UNKNOWN_ROUTE = 'unknown';

export type Track = (request: IncomingMessage, route?: string) => Tracked;

/** `draining` aborts when connections should no longer be kept open. */
export function requestTracker(draining: AbortSignal, metrics: Metrics | undefined, log: Logger): Track {
  const idOf = requestIds();
  const logsEveryRequest = log.isLevelEnabled('debug');
  return (request, route = UNKNOWN_ROUTE) => {
    const startedAt = performance.now();
    const label: RequestLabel = { requestId: idOf(request), method: request.method ?? '', route, client_id: undefined };
    return {
      label,
      withCommonHeaders(headers) {
        headers['X-Request-Id'] = label.requestId;
        if (draining.aborted) headers.Connection = 'close';
        return headers;
      },
      end(status) {
        const ms = performance.now() - startedAt;
        metrics?.observeRequest(label.route, status, ms / 1000);
        noteInSpan({ route: label.route === UNKNOWN_ROUTE ? undefined : label.route, clientId: label.client_id });
        if (logsEveryRequest) log.debug({ ...label, status, ms: Math.round(ms) }, 'A request ended.');
      },
    };
  };
}

/** A caller's own id is kept if it is harmless in a log and a page, so that one id can span a proxy and this server. */
function requestIds(): (request: IncomingMessage) => string {
  const prefix = randomBytes(4).toString('hex');
  let count = 0;
  return ({ headers }) => {
    const given = headers['x-request-id'];
    return typeof given === 'string' && /^[\w.:-]{1,64}$/.test(given) ? given : `${prefix}-${(count++).toString(36)}`;
  };
}
