// Fields with one control each.

import { parseYaml } from '@keyturn/shared/yaml';
import { stringify } from 'yaml';
import type { KnownNames } from '../../../operations/known-names.js';
import { InvalidInputError } from '../../../platform/errors/operator-errors.js';
import { controlAttributes, type FormField, Labelled, Notes, noteIds, PLAIN, stringsOf, typed } from './field.js';

type TextOptions = { hint?: string; required?: boolean; suggest?(known: KnownNames): string[] };

export function text(name: string, label: string, { hint, required, suggest }: TextOptions = {}): FormField {
  return {
    name,
    label,
    write: (value) => [[name, String(value ?? '')]],
    read: (values) => typed(values, name) || null,
    render: ({ values, known, error }) => (
      <Labelled field={{ name, label, hint }} error={error}>
        <input
          {...controlAttributes({ name, label, hint }, error)}
          {...PLAIN}
          value={typed(values, name)}
          required={required}
          list={suggest && `${name}-known`}
        />
        {suggest && (
          <datalist id={`${name}-known`}>
            {suggest(known).map((each) => (
              <option value={each} />
            ))}
          </datalist>
        )}
      </Labelled>
    ),
  };
}

/** A setup file reads a bare number as seconds. Someone who types 7 into a form more likely means days. */
export function duration(name: string, label: string, hint?: string): FormField {
  return {
    ...text(name, label, { hint }),
    read(values) {
      const given = typed(values, name);
      if (Number(given) > 0)
        throw InvalidInputError.at([name], 'needs a unit: s for seconds, m for minutes, h for hours or d for days');
      return given || null;
    },
  };
}

type AreaOptions = {
  hint?: string;
  rows?: number;
  toText?(value: unknown): string;
  fromText?(text: string, isStored?: boolean): unknown;
};

export function textArea(name: string, label: string, options: AreaOptions = {}): FormField {
  const { hint, rows = 2, toText = (value) => JSON.stringify(value), fromText = String } = options;
  return {
    name,
    label,
    write: (value) => [[name, value === undefined ? '' : toText(value)]],
    read: (values, isStored) => (typed(values, name) === '' ? null : fromText(typed(values, name), isStored)),
    render({ values, error }) {
      const content = typed(values, name);
      const height = Math.min(12, Math.max(rows, content.split('\n').length + 1));
      return (
        <Labelled field={{ name, label, hint }} error={error} wide>
          <textarea {...controlAttributes({ name, label, hint }, error)} {...PLAIN} rows={height}>
            {content}
          </textarea>
        </Labelled>
      );
    },
  };
}

export function lines(name: string, label: string, hint = ''): FormField {
  return textArea(name, label, {
    hint: `${hint} One per line.`.trim(),
    toText: (value) => stringsOf(value).join('\n'),
    fromText: (content) => content.split('\n').flatMap((line) => line.trim() || []),
  });
}

/** For rules that nest too deeply for a form. */
export function yaml(name: string, label: string, hint = ''): FormField {
  return textArea(name, label, {
    hint: `${hint} In YAML, as in a setup file.`.trim(),
    toText: (value) => stringify(value, { lineWidth: 0 }).trim(),
    fromText(content, isStored) {
      const { document, flaw, lineOf } = parseYaml(content, isStored ? Infinity : 20_000);
      if (flaw?.code === 'LIMIT')
        throw InvalidInputError.at(
          [name],
          'is too long or too deeply nested for this form. Change this entry by a setup file',
        );
      if (flaw) throw InvalidInputError.at([name], `is not valid YAML at line ${lineOf(flaw.offset)}`);
      try {
        // An alias can refer to its own ancestor, which JSON refuses.
        return JSON.parse(JSON.stringify(document.toJS()));
      } catch {
        throw InvalidInputError.at([name], 'has an alias that cannot be followed');
      }
    },
  });
}

/** `off` is what an empty box stores. */
export function checkbox(name: string, label: string, hint?: string, off: false | null = null): FormField {
  return {
    name,
    label,
    write: (value) => (value ? [[name, 'yes']] : []),
    read: (values) => values.has(name) || off,
    render: ({ values, error }) => (
      <div class="field check">
        <label>
          <input
            type="checkbox"
            id={name}
            name={name}
            value="yes"
            checked={values.has(name)}
            aria-describedby={noteIds({ name, label, hint }, error)}
          />
          {label}
        </label>
        <Notes field={{ name, label, hint }} error={error} />
      </div>
    ),
  };
}

type Choices = Record<string, string>;

/** `choices` maps values to their names. The value '' leaves the field unset. */
export function select(
  name: string,
  label: string,
  choices: Choices | ((known: KnownNames) => Choices),
  hint?: string,
): FormField {
  return {
    name,
    label,
    write: (value) => [[name, String(value ?? '')]],
    read: (values) => typed(values, name) || null,
    render: ({ values, known, error }) => (
      <Labelled field={{ name, label, hint }} error={error}>
        <select {...controlAttributes({ name, label, hint }, error)}>
          {Object.entries(typeof choices === 'function' ? choices(known) : choices).map(([value, words]) => (
            <option value={value} selected={value === typed(values, name)}>
              {words}
            </option>
          ))}
        </select>
      </Labelled>
    ),
  };
}

export function asTheyAre(values: readonly string[]): Choices {
  return Object.fromEntries(values.map((value) => [value, value]));
}

/** A switch whose default depends on other fields. */
export function yesOrNo(name: string, label: string, hint?: string): FormField {
  return {
    ...select(name, label, { '': 'Default', true: 'Yes', false: 'No' }, hint),
    read: (values) => (typed(values, name) === '' ? null : typed(values, name) === 'true'),
  };
}
