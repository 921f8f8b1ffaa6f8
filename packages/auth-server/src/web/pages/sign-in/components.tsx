import type { VNode } from 'preact';
import { PATHS } from '../../../platform/paths.js';
import { Link } from '../layout/components.js';
import { type Content, withQuery } from '../page.js';

/** The parameters of the sign-in page, which the pages beside it carry along. */
export type SignInQuery = { next: string; client?: string | undefined; fresh?: string | undefined };

export const APP_CODE_FIELD = { label: 'Code', name: 'code', autocomplete: 'one-time-code', type: 'numeric' } as const;
export const RECOVERY_CODE_FIELD = { label: 'Recovery code', name: 'code', autocomplete: 'off' };

/** A line of links under a form. */
export function OtherWays({ children }: { children: Content }): VNode {
  const links = (Array.isArray(children) ? children : [children]).filter(Boolean);
  return <p class="aside">{links.map((link, index) => [index > 0 && ' · ', link])}</p>;
}

export function BackToSignIn({ query }: { query: SignInQuery }): VNode {
  return (
    <OtherWays>
      <Link to={withQuery(PATHS.signIn, query)}>Back to sign in</Link>
    </OtherWays>
  );
}
