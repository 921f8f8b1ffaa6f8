import { createHash } from 'node:crypto';
import { html, type Markup } from '@keyturn/shared/service';
import type { Fields } from '../../../model/manage/outcome.js';
import type { KnownNames } from '../../../operations/known-names.js';
import { type FieldProblem, InvalidInputError } from '../../../platform/errors/operator-errors.js';
import { type FormError, formError, hiddenFields } from '../../pages/layout/parts.js';
import { asFormError } from '../frame.js';
import type { FormField, FormValues } from './field.js';

/** With a `fold`, the fields are hidden under that heading until it is opened, or one of them has an error. */
export type FieldGroup = { fold?: string; fields: FormField[] };

/** `errors` are by field. */
export type FormFailure = FormError & { errors: Record<string, string> };

const NOTHING_KNOWN: KnownNames = { roles: [], groups: [], apis: [], scopes: [] };

export class Form {
  readonly #groups: FieldGroup[];
  readonly fields: FormField[];

  constructor(...groups: FieldGroup[]) {
    this.#groups = groups;
    this.fields = groups.flatMap(({ fields }) => fields);
  }

  /** Beside each field's value goes a digest of it, by which `edited` knows what was left alone. */
  valuesOf(entry: Fields): FormValues {
    const values = new URLSearchParams(this.fields.flatMap((field) => field.write(entry[field.name])));
    for (const field of this.fields) values.set(`was.${field.name}`, digestOf(field.read(values)));
    return values;
  }

  read(values: FormValues): Fields {
    return Object.fromEntries(this.fields.map((field) => [field.name, field.read(values)]));
  }

  /** So that an old form does not undo what someone else has changed since. */
  edited(values: FormValues): Fields {
    const isEdited = ([name, value]: [string, unknown]): boolean =>
      values.has(`was.${name}`) ? values.get(`was.${name}`) !== digestOf(value) : values.has(name);
    return Object.fromEntries(Object.entries(this.read(values)).filter(isEdited));
  }

  render(values: FormValues, known = NOTHING_KNOWN, failure?: FormFailure): Markup {
    const errors = failure?.errors ?? {};
    const groups = this.#groups.map(({ fold, fields }) => {
      const controls = html`<div class="fields">${fields.map((field) => field.render({ values, known, error: errors[field.name] }))}</div>`;
      const isOpen = fields.some(({ name }) => name in errors);
      return fold ? html`<details${isOpen && html` open`}><summary>${fold}</summary>${controls}</details>` : controls;
    });
    const digests = this.fields.map(({ name }) => [`was.${name}`, values.get(`was.${name}`) ?? undefined]);
    return html`${hiddenFields(Object.fromEntries(digests))}${groups}`;
  }

  /** Puts each problem at its field. Any failure that an operator cannot mend goes on to the error page. */
  failureOf(error: unknown): FormFailure {
    if (!(error instanceof InvalidInputError)) return { ...asFormError(error), errors: {} };
    const errors: Record<string, string> = {};
    const others: string[] = [];
    for (const problem of error.problems) {
      const field = this.fields.find(({ name }) => name === problem.path[0]);
      if (field) errors[field.name] ??= this.#inPlainWords(problem);
      else others.push([problem.path[0], problem.message].filter(Boolean).join(' '));
    }
    const labels = this.fields.flatMap(({ name, label }) => (name in errors ? label : []));
    const summary = labels.length > 0 ? [`Please correct: ${labels.join(', ')}.`] : [];
    return { ...formError([...summary, ...others].join('\n')), errors };
  }

  /** Messages are written for a setup file, so they name fields and values as it does. */
  #inPlainWords({ path: [, ...within], message }: FieldProblem): string {
    const words = new Map(
      this.fields.flatMap(({ name, label, words = {} }) => [[name, label] as const, ...Object.entries(words)]),
    );
    const plain = message.replace(/[\w:-]*_[\w-]+|\bjwks\b/g, (term) =>
      words.has(term) ? `“${words.get(term)}”` : term,
    );
    const place = within.map((step) => (typeof step === 'number' ? `entry ${step + 1}` : step)).join(', ');
    const isPredicate = /^(must|is|can|cannot|has|holds|belongs)\b/.test(plain);
    const sentence = isPredicate ? `${place || 'this'} ${plain}` : [place, plain].filter(Boolean).join(': ');
    return sentence.charAt(0).toUpperCase() + sentence.slice(1).replace(/\.?$/, '.');
  }
}

function digestOf(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('base64url').slice(0, 12);
}
