// What views are made of. `to` and `action` are paths of this server, relative to the issuer.

import { createContext, type VNode } from 'preact';
import { useContext } from 'preact/hooks';
import { endpointUrl } from '../../../platform/paths.js';
import { formatTime } from '../../../platform/time.js';
import type { Content, FormError, FormState, Query, View } from '../page.js';

export const Issuer = createContext('');

export function useUrl(path: string): string {
  return endpointUrl(useContext(Issuer), path);
}

export function formView(title: string, lead: Content, failure: FormError | undefined, content: Content): View {
  return {
    title,
    status: failure?.status,
    headers: failure?.headers,
    content: (
      <>
        <h1>{title}</h1>
        <p class="lead">{lead}</p>
        {failure && <Alert>{failure.message}</Alert>}
        {content}
      </>
    ),
  };
}

export function messageView(title: string, text: Content, after?: Content): View {
  return formView(title, text, undefined, after);
}

export function Alert({ children }: { children: Content }): VNode {
  return (
    <p class="alert" role="alert">
      {children}
    </p>
  );
}

export function Notice({ children }: { children: Content }): VNode {
  return (
    <p class="notice" role="status">
      {children}
    </p>
  );
}

export function Link({ to, children }: { to: string; children: Content }): VNode {
  return <a href={useUrl(to)}>{children}</a>;
}

export function ButtonLink({ to, quiet, children }: { to: string; quiet?: boolean; children: Content }): VNode {
  return (
    <a class={quiet ? 'button quiet' : 'button'} href={useUrl(to)}>
      {children}
    </a>
  );
}

type ButtonProps = { quiet?: boolean; name?: string; value?: string; children: Content };

export function Button({ quiet, name, value, children }: ButtonProps): VNode {
  return (
    <button type="submit" class={quiet ? 'quiet' : undefined} name={name} value={value}>
      {children}
    </button>
  );
}

/** The last row of a form. */
export function SubmitOrCancel({ label, cancelTo }: { label: string; cancelTo: string }): VNode {
  return (
    <div class="choices">
      <ButtonLink to={cancelTo} quiet>
        Cancel
      </ButtonLink>
      <Button>{label}</Button>
    </div>
  );
}

type FormProps = { state: FormState; action: string; hidden?: Query; autocomplete?: 'off'; children: Content };

/** A form for a `formPage` or a `formAction`. */
export function Form({ state, action, hidden, autocomplete, children }: FormProps): VNode {
  return (
    <form method="post" action={useUrl(action)} autocomplete={autocomplete}>
      <HiddenFields fields={{ ...state.fields(), ...hidden }} />
      {children}
    </form>
  );
}

/** `effects` has one word for each thing that the question warns of. The answer covers only those. */
type ConfirmationProps = Pick<FormProps, 'state' | 'action' | 'children'> & { effects: string[] };

/** The form of an `Unconfirmed` question. It sends the same values again, to the same `action`. */
export function ConfirmationForm({ state, action, effects, children }: ConfirmationProps): VNode {
  return (
    <Form state={state} action={action} hidden={{ confirmed: ['only', ...effects].join(' ') }}>
      <HiddenFields fields={state.values()} />
      {children}
    </Form>
  );
}

/** A form that only opens a page, with its values as the query. */
export function QueryForm({ action, children }: { action: string; children: Content }): VNode {
  return <form action={useUrl(action)}>{children}</form>;
}

export function HiddenFields({ fields }: { fields: Query | URLSearchParams }): VNode {
  const entries = fields instanceof URLSearchParams ? [...fields] : Object.entries(fields);
  return (
    <>{entries.map(([name, value]) => value !== undefined && <input type="hidden" name={name} value={value} />)}</>
  );
}

type FieldProps = {
  label: string;
  name: string;
  autocomplete: string;
  /** `email` only chooses the keyboard. In a field of that type, Chromium turns `straße.example` into another domain. */
  type?: 'text' | 'password' | 'email' | 'numeric';
  value?: string | undefined;
  hint?: string;
  focus?: boolean;
  minLength?: number;
  maxLength?: number;
};

export function Field({ label, name, type = 'text', hint, focus, ...attributes }: FieldProps): VNode {
  const hintId = hint && `${name}-hint`;
  return (
    <div class="field">
      <label for={name}>{label}</label>
      <input
        id={name}
        name={name}
        type={type === 'password' ? 'password' : 'text'}
        inputmode={type === 'email' || type === 'numeric' ? type : undefined}
        required
        autocapitalize="none"
        spellcheck={false}
        autofocus={focus}
        aria-describedby={hintId}
        {...attributes}
      />
      {type === 'password' && (
        <button type="button" class="reveal" data-reveal={name} hidden>
          Show<span class="unseen"> what you typed</span>
        </button>
      )}
      {hint && <small id={hintId}>{hint}</small>}
    </div>
  );
}

/** Isolated, so that a name's writing direction cannot reorder the sentence around it. */
export function Name({ children }: { children: string }): VNode {
  return (
    <strong>
      <bdi>{children}</bdi>
    </strong>
  );
}

/** `otherAccount` is the page at which to sign in as someone else. */
export function SignedInAs({ username, otherAccount }: { username: string; otherAccount?: string }): VNode {
  return (
    <>
      Signed in as <Name>{username}</Name>
      {otherAccount && [' · ', <Link to={otherAccount}>Use another account</Link>]}
    </>
  );
}

/** In UTC, until the page's script puts the time in the reader's own zone. */
export function Time({ at, precision = 'short' }: { at: Date | number; precision?: 'short' | 'medium' }): VNode {
  const text = formatTime(at)
    .replace('T', ' ')
    .slice(0, precision === 'short' ? -4 : -1);
  return (
    <time datetime={formatTime(at)} data-style={precision}>
      {text} UTC
    </time>
  );
}

/** Shown only where the page's script can use the clipboard. `what` tells several apart for a screen reader. */
export function CopyButton({ text, what }: { text: string; what: string }): VNode {
  return (
    <button type="button" class="quiet copy" data-copy={text} aria-live="polite" hidden>
      Copy<span class="unseen"> {what}</span>
    </button>
  );
}

const MAX_ROWS = 200;

/** The start of a list that can be very long, and a remark on the rest. */
export function firstRows<Row>(rows: Row[]): { rows: Row[]; rest: VNode | false } {
  const more = rows.length - MAX_ROWS;
  return { rows: rows.slice(0, MAX_ROWS), rest: more > 0 && <small>And {more} more.</small> };
}
