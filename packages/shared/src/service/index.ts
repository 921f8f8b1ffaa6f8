// Process plumbing for both servers. The verifier library never loads it, since it needs pg.
export { errorMessage } from '../errors.js';
export * from '../html.js';
export * from './certificate-files.js';
export * from './database.js';
export * from './durations.js';
export { databaseUrlWarnings } from './libpq/warnings.js';
export * from './lifecycle.js';
export { LockWaits } from './lock-waits.js';
export * from './metrics.js';
export * from './migrate.js';
export * from './operator-error.js';
export * from './queryable.js';
export * from './settings.js';
export * from './text.js';
export { noteInSpan, traced, traceHeaders, untraced } from './tracing.js';
export * from './transport.js';
