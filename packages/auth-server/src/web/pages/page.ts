import type { Markup } from '@keyturn/shared/service';
import type { ProtocolRequest } from '../../oauth/protocol/endpoint.js';
import type { OAuthError } from '../../platform/errors/oauth-error.js';

/** A browser's request. */
export type PageRequest = ProtocolRequest & {
  /** Cookies are HttpOnly, SameSite=Lax, and without `maxAgeMs` end with the browser's session. Names get Keyturn's prefix. */
  cookie(name: string): string | undefined;
  /** `undefined` removes it. */
  setCookie(name: string, value: string | undefined, maxAgeMs?: number): void;
};

export type View = {
  title: string;
  content: Markup;
  status?: number;
  headers?: Record<string, string>;
  wide?: boolean;
  /** More rules, after the common ones. */
  style?: string;
  /** More of the one inline script that a page may run. Only passkeys need it. */
  script?: string | undefined;
};

/** A location that starts with a slash is a page of this server, relative to the issuer. */
export type Redirect = { location: string; headers?: Record<string, string> };

/** `refusal` is logged. It is for one that the reply passes on to the client, or explains in its own way. */
export type PageReply = (View | Redirect) & { refusal?: OAuthError | undefined };

export type Page = {
  method: 'GET' | 'POST';
  path: string;
  handle(pageRequest: PageRequest): PageReply | Promise<PageReply>;
};

/** Adds parameters to a path or URL, and keeps a query that it has to the letter. */
export function withQuery(target: string, params: Record<string, string | undefined>): string {
  const given = Object.entries(params).flatMap(([name, value]): [string, string][] =>
    value === undefined ? [] : [[name, value]],
  );
  if (given.length === 0) return target;
  return `${target}${target.includes('?') ? '&' : '?'}${new URLSearchParams(given)}`;
}
