/** Takes a request's `Cache-Control`. Browsers also send this with a form, and with the redirects after either. */
export function marksReload(cacheControl: string | undefined): boolean {
  return cacheControl === 'max-age=0' || cacheControl === 'no-cache';
}
