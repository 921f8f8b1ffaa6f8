import type { VNode } from 'preact';
import type { KnownNames } from '../../../operations/known-names.js';
import type { Content } from '../../pages/page.js';

/** A form's controls by name, as a browser sends them. */
export type FormValues = URLSearchParams;

type FieldState = { values: FormValues; known: KnownNames; error?: string | undefined };

/** One field of an entry, and the controls that stand for it. */
export type FormField<Value = unknown> = {
  name: string;
  label: string;
  /** By name, the labels of the columns or parts that its value consists of. */
  partLabels?: Record<string, string>;
  /** The field whose value this one says something of. */
  vouchesFor?: string | undefined;
  /** The fields that must be as the form showed them for an edit of this one to be saved. */
  oneRuleOf?: string[] | undefined;
  write(value: Value | undefined): [name: string, text: string][];
  /** Null unsets the field. With `isStored`, the values come from `write`, so limits on what is typed do not apply. */
  read(values: FormValues, isStored?: boolean): unknown;
  render(state: FieldState): VNode;
};

export type Described = { name: string; label: string; hint?: string | undefined };

export function typed(values: FormValues, name: string): string {
  return (values.get(name) ?? '').replaceAll('\r\n', '\n').trim();
}

type FieldProps = { field: Described; error: string | undefined };

/** The ids of a field's error and hint, for `aria-describedby`. */
export function noteIds({ name, hint }: Described, error: string | undefined): string | undefined {
  return [error && `${name}-error`, hint && `${name}-hint`].filter(Boolean).join(' ') || undefined;
}

/** For the one control of a `Labelled`. */
export function controlAttributes(
  field: Described,
  error: string | undefined,
): { id: string; name: string; 'aria-describedby': string | undefined; 'aria-invalid': true | undefined } {
  const { name } = field;
  return { id: name, name, 'aria-describedby': noteIds(field, error), 'aria-invalid': error ? true : undefined };
}

/** For a control that takes names and addresses, which a browser should not correct or suggest. */
export const PLAIN = { autocomplete: 'off', autocapitalize: 'none', spellcheck: false } as const;

export function Notes({ field: { name, hint }, error }: FieldProps): VNode {
  return (
    <>
      {error && (
        <small class="error" id={`${name}-error`}>
          {error}
        </small>
      )}
      {hint && <small id={`${name}-hint`}>{hint}</small>}
    </>
  );
}

export function Labelled({ field, error, wide, children }: FieldProps & { wide?: boolean; children: Content }): VNode {
  return (
    <div class={wide ? 'field whole' : 'field'}>
      <label for={field.name}>{field.label}</label>
      {children}
      <Notes field={field} error={error} />
    </div>
  );
}

export function Grouped({ field, error, children }: FieldProps & { children: Content }): VNode {
  return (
    <fieldset class="field whole" id={field.name} aria-describedby={noteIds(field, error)}>
      <legend>{field.label}</legend>
      <Notes field={field} error={error} />
      {children}
    </fieldset>
  );
}

export function stringsOf(value: unknown): string[] {
  return Array.isArray(value) ? value.map(String) : [];
}
