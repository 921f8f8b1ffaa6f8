/** A failure that whoever runs the program can mend. The message names the fix, and is shown without a stack. */
export class OperatorError extends Error {
  override name = 'OperatorError';
}

/** The `code` of a Node or PostgreSQL error, such as `ENOENT` or `23505`. */
export function errorCode(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}
