/** The database answers, but other changes kept this one from its turn. Callers get 503, and may show the message. */
export class ChangeLockBusyError extends Error {
  override name = 'ChangeLockBusyError';
}
