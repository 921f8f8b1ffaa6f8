import { toErrorDescription } from '@keyturn/shared';
import { DatabaseUnavailableError, noteInSpan } from '@keyturn/shared/service';
import type { Logger } from 'pino';
import type { RefusalLog } from '../../model/clients/refusals.js';
import type { Reply } from '../../oauth/protocol/endpoint.js';
import { OAuthError, unavailable } from '../../platform/errors/oauth-error.js';
import { ChangeLockBusyError, isOutage } from '../../platform/errors/outage.js';
import { SECOND } from '../../platform/time.js';
import type { RequestLabel } from './tracking.js';

/** Anyone can cause refusals at any rate, and logging each would slow honest requests. */
const MAX_LINES_A_SECOND = 100;
const MAX_LOGGED_LENGTH = 300;

/** A client that gets one of these errors is working as it should, so they stay out of its list of refusals. */
const PART_OF_THE_PROTOCOL = ['use_dpop_nonce', 'slow_down', 'login_required'];

/** Logs a failure, and returns what the caller may know of it. */
export type ReportFailure = (error: unknown, request: RequestLabel) => OAuthError;

export function failureReporter(log: Logger, refusals: RefusalLog): ReportFailure {
  let second = 0;
  let lines = 0;
  function hasRoom(): boolean {
    const now = Math.floor(performance.now() / SECOND);
    if (now !== second) [second, lines] = [now, 0];
    if (++lines === MAX_LINES_A_SECOND + 1)
      log.warn("Too many requests are failing to log each one. The rest of this second's failures are not logged.");
    return lines <= MAX_LINES_A_SECOND;
  }

  const logFailure: ReportFailure = (error, request) => {
    if (error instanceof OAuthError) {
      if (error.code === 'authorization_pending') return error;
      const { client_id, ...explanation } = explanationOf(request, error);
      if (hasRoom())
        log.info(
          { ...request, status: error.status, error: error.code, client_id, ...explanation },
          'A request was refused.',
        );
      if (request.client_id !== undefined && !PART_OF_THE_PROTOCOL.includes(error.code))
        refusals.note(request.client_id, { route: request.route, error: error.code, ...explanation });
      return error;
    }
    if (isOutage(error)) {
      if (hasRoom())
        log.warn(
          { ...request, reason: error.message },
          'A request failed because a service that it needs is unavailable.',
        );
      if (error instanceof ChangeLockBusyError) return unavailable(error.message);
      return unavailable(
        error instanceof DatabaseUnavailableError
          ? `${error.publicMessage} Try again.`
          : 'An identity provider or directory that this request needs is unavailable. Try again.',
      );
    }
    // Only the stack: other members of an error, such as PostgreSQL's `detail`, can quote stored values.
    log.error(
      { ...request, stack: error instanceof Error ? error.stack : String(error) },
      'A request failed unexpectedly.',
    );
    return new OAuthError(
      'server_error',
      'The server failed unexpectedly. An operator can find the cause in its log.',
      { status: 500 },
    );
  };
  return (error, request) => {
    const failure = logFailure(error, request);
    noteInSpan({ outcome: failure.code });
    return failure;
  };
}

/** Each text can quote the request, so each is cut short and kept to plain ASCII. */
function explanationOf({ client_id }: RequestLabel, { message, log }: OAuthError): Record<string, string | undefined> {
  const texts = Object.entries({ client_id, reason: message, ...log });
  return Object.fromEntries(
    texts.map(([name, text]) => [name, text && toErrorDescription(text.slice(0, MAX_LOGGED_LENGTH))]),
  );
}

export function errorReply({ status, headers, code, message }: OAuthError): Reply {
  return { status, headers, body: { error: code, error_description: toErrorDescription(message) } };
}
