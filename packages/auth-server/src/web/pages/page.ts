import type { VNode } from 'preact';
import type { ProtocolRequest } from '../../oauth/protocol/endpoint.js';
import { OAuthError } from '../../platform/errors/oauth-error.js';

/** A browser's request. */
export type PageRequest = ProtocolRequest & {
  /** Cookies are HttpOnly, SameSite=Lax, and without `maxAgeMs` end with the browser's session. Names get Keyturn's prefix. */
  cookie(name: string): string | undefined;
  /** `undefined` removes the cookie. */
  setCookie(name: string, value: string | undefined, maxAgeMs?: number): void;
};

/** What a view can hold. Text is escaped. Narrower than Preact's own type, which lets any object through. */
export type Content = VNode | string | number | false | null | undefined | Content[];

/** Parameters of a URL or a form. One that is `undefined` is left out. */
export type Query = Record<string, string | undefined>;

export type View = {
  title: string;
  content: VNode;
  status?: number;
  headers?: Record<string, string>;
  wide?: boolean;
  /** More rules, after the common ones. */
  style?: string;
  /** A `browserScript`, to run after the one that every page has. */
  script?: string | undefined;
  /** Whether that script makes requests to this server. */
  fetches?: boolean;
};

/** A location that starts with a slash is a page of this server, relative to the issuer. */
export type Redirect = { location: string; headers?: Record<string, string> };

/** `refusal` is only logged. It is for an error that the reply passes on to the client, or explains in its own way. */
export type PageReply = (View | Redirect) & { refusal?: OAuthError | undefined };

/** Why a form is shown again. */
export type FormError = { message: string; status: number; headers?: Record<string, string> };

export function formError(message: string, status = 400): FormError {
  return { message, status };
}

/** Lets a form show "try again later" beside its fields. Any other failure goes on to the error page. */
export function asTryLaterError(error: unknown): FormError {
  if (error instanceof OAuthError && (error.status === 429 || error.status === 503)) return error;
  throw error;
}

/** What a view needs to show a form. */
export type FormState = {
  /** The hidden fields without which the form is refused. */
  fields(): Query;
  /** The request's parameters, without those hidden fields. */
  values(): URLSearchParams;
  /** Whether a `ConfirmationForm` sent the request, and had all these `effects`. */
  isConfirmed(effects: string[]): boolean;
  failure?: FormError;
};

export type Awaitable<T> = T | Promise<T>;

/** The reply that a request gets in place of the page, when it lacks something that the page requires. */
export class Detour {
  constructor(readonly reply: PageReply) {}
}

/** Adds a requirement to one that was met. */
export async function ifAdmitted<T, U>(
  admission: Awaitable<T | Detour>,
  next: (admitted: T) => Awaitable<U | Detour>,
): Promise<U | Detour> {
  const admitted = await admission;
  return admitted instanceof Detour ? admitted : next(admitted);
}

export async function replyIfAdmitted<T>(
  admission: Awaitable<T | Detour>,
  reply: (admitted: T) => Awaitable<PageReply>,
): Promise<PageReply> {
  const admitted = await admission;
  return admitted instanceof Detour ? admitted.reply : reply(admitted);
}

/** Adds parameters to a path or URL, and leaves the encoding of its own query as it is. */
export function withQuery(target: string, params: Query): string {
  const given = Object.entries(params).flatMap(([name, value]): [string, string][] =>
    value === undefined ? [] : [[name, value]],
  );
  if (given.length === 0) return target;
  return `${target}${target.includes('?') ? '&' : '?'}${new URLSearchParams(given)}`;
}
