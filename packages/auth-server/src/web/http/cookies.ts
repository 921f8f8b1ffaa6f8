import type { Context } from 'koa';
import type { PageRequest } from '../pages/page.js';

export type CookieJar = Pick<PageRequest, 'cookie' | 'setCookie'>;

/** Flags come from the issuer, not from the connection, which is plain behind a proxy that ends TLS. */
export function cookieJars(issuer: string): (ctx: Context) => CookieJar {
  const url = new URL(issuer);
  const secure = url.protocol === 'https:';
  const path = url.pathname.replace(/(?<=.)\/$/, '');
  // Browsers let only this very host set a __Host- cookie, but allow it no narrower path.
  const prefix = `${secure ? (path === '/' ? '__Host-' : '__Secure-') : ''}keyturn_`;

  return (ctx) => {
    ctx.cookies.secure = secure;
    const written = new Map<string, string | undefined>();
    return {
      cookie: (name) => (written.has(name) ? written.get(name) : ctx.cookies.get(prefix + name) || undefined),
      setCookie(name, value, maxAge) {
        written.set(name, value);
        ctx.cookies.set(prefix + name, value ?? null, {
          path,
          maxAge,
          secure,
          httpOnly: true,
          sameSite: 'lax',
          overwrite: true,
        });
      },
    };
  };
}
