import { DatabaseUnavailableError } from '@keyturn/shared/service';
import { ChangeLockBusyError } from './change-lock-busy.js';
import { ProviderUnavailableError } from './provider-unavailable.js';

/** A service that the request needs gave no answer in time, so the caller gets 503. */
export function isOutage(error: unknown): error is Error {
  return (
    error instanceof DatabaseUnavailableError ||
    error instanceof ChangeLockBusyError ||
    error instanceof ProviderUnavailableError
  );
}
