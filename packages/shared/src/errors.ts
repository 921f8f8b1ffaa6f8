const MAX_DESCRIPTION_LENGTH = 400;

/**
 * Makes text fit for `error_description`, in a JSON body or a quoted header value. RFC 6749 section 5.2 and
 * RFC 6750 section 3 allow printable ASCII without `"` and `\`.
 */
export function toErrorDescription(text: string): string {
  return text
    .slice(0, MAX_DESCRIPTION_LENGTH)
    .replaceAll('"', "'")
    .replace(/[^\x20-\x5b\x5d-\x7e]/g, '?');
}

/** A failed connection to a name with several addresses is an AggregateError, whose own message is empty. */
export function errorMessage(error: unknown): string {
  if (error instanceof AggregateError && error.message === '') return errorMessage(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}
