/** RFC 6749 section 3.3: printable ASCII without space, `"` and `\`. */
export function isScopeName(name: string): boolean {
  return /^[\x21\x23-\x5b\x5d-\x7e]+$/.test(name);
}

/** Splits a space-separated list, dropping repeats and stray spaces. It does not validate the names. */
export function parseScope(scope: string): string[] {
  return [...new Set(scope.split(' ').filter((name) => name !== ''))];
}

/** An authorization request's parameter, with an audience: a user whose roles allow no scope there is told so on a page. */
export const REFUSAL_PAGE_PARAMETER = 'keyturn_refusal_page';
