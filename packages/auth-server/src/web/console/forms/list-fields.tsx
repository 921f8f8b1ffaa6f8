// Fields with several controls.

import type { VNode } from 'preact';
import type { KnownNames } from '../../../operations/known-names.js';
import { splitNames } from '../../../platform/input/names.js';
import { type Described, type FormField, type FormValues, Grouped, PLAIN, stringsOf, typed } from './field.js';

type Option = { value: string; label?: string; note?: string | undefined };

type PickerOptions = Described & {
  options(known: KnownNames): Option[];
  /** Labels a box for values that are not offered. */
  other?: string;
  /** Between the values, if the field is text and not a list. */
  separator?: ' ';
};

/** Checkboxes for the known values, and for any others that the entry has. */
export function picker(field: PickerOptions): FormField {
  const { name, label, options, other, separator } = field;
  const otherName = `${name}.other`;
  return {
    name,
    label,
    write: (value) =>
      (separator ? String(value ?? '').split(separator) : stringsOf(value)).filter(Boolean).map((each) => [name, each]),
    read(values) {
      const added = separator ? typed(values, otherName).split(/[\s,]+/) : splitNames(typed(values, otherName));
      const chosen = [...new Set([...values.getAll(name), ...added])].filter(Boolean).sort();
      return chosen.length > 0 ? chosen : null;
    },
    render({ values, known, error }) {
      const chosen = new Set(values.getAll(name));
      const offered = new Map(options(known).map((option) => [option.value, option]));
      for (const value of chosen) if (!offered.has(value)) offered.set(value, { value });
      const boxes = [...offered.values()].map(({ value, label: shown = value, note }) => (
        <label>
          <input type="checkbox" name={name} value={value} checked={chosen.has(value)} />
          <span>
            <bdi>{shown}</bdi>
            {note && <small>{note}</small>}
          </span>
        </label>
      ));
      return (
        <Grouped field={field} error={error}>
          {boxes.length > 0 && <div class="options">{boxes}</div>}
          {other && (
            <input
              name={otherName}
              aria-label={other}
              placeholder={`${other}, separated by commas`}
              {...PLAIN}
              value={typed(values, otherName)}
            />
          )}
        </Grouped>
      );
    },
  };
}

export function namePicker(kind: 'roles' | 'groups', field: Described): FormField {
  const other = `Add ${field.label.toLowerCase()}`;
  return picker({ ...field, other, options: (known) => known[kind].toSorted().map((value) => ({ value })) });
}

type Row = Record<string, string>;

type TableOptions<Value> = Described & {
  /** By name, their headings. */
  columns: Record<string, string>;
  toRows(value: Value): Row[];
  fromRows(rows: Row[]): unknown;
};

const EMPTY_ROWS = 2;

/** Rows of text boxes, with empty ones to fill in. Emptying a row removes it. */
export function table<Value>(field: TableOptions<Value>): FormField<Value> {
  const { name, label, columns, toRows, fromRows } = field;
  const cell = (index: number, column: string): string => `${name}.${index}.${column}`;
  const rowsOf = (values: FormValues): Row[] => {
    const rows = new Map<string, Row>();
    for (const [key, content] of values) {
      const [owner, index = '', column = ''] = key.split('.');
      if (owner === name && Object.hasOwn(columns, column) && content.trim() !== '')
        rows.set(index, { ...rows.get(index), [column]: content.trim() });
    }
    return [...rows.values()];
  };
  return {
    name,
    label,
    partLabels: columns,
    write: (value) =>
      (value === undefined ? [] : toRows(value)).flatMap((row, index) =>
        Object.entries(row).map(([column, content]): [string, string] => [cell(index, column), content]),
      ),
    read: (values) => (rowsOf(values).length > 0 ? fromRows(rowsOf(values)) : null),
    render({ values, error }) {
      const line = (row: Row, index: number): VNode => (
        <div class="cells">
          {Object.entries(columns).map(([column, heading]) => (
            <label>
              <span>
                {heading}
                <span class="unseen"> {index + 1}</span>
              </span>
              <input name={cell(index, column)} {...PLAIN} value={row[column] ?? ''} />
            </label>
          ))}
        </div>
      );
      return (
        <Grouped field={field} error={error}>
          {[...rowsOf(values), ...Array<Row>(EMPTY_ROWS).fill({})].map(line)}
        </Grouped>
      );
    },
  };
}

/** A field that is itself a set of text fields. */
export function parts(field: Described, labels: Record<string, string>): FormField {
  const { name, label } = field;
  return {
    name,
    label,
    partLabels: labels,
    write: (value) => Object.entries(value ?? {}).map(([part, content]) => [`${name}.${part}`, String(content)]),
    read(values) {
      const given = Object.keys(labels)
        .map((part) => [part, typed(values, `${name}.${part}`)])
        .filter(([, content]) => content);
      return given.length > 0 ? Object.fromEntries(given) : null;
    },
    render: ({ values, error }) => (
      <Grouped field={field} error={error}>
        <div class="cells">
          {Object.entries(labels).map(([part, heading]) => (
            <label>
              <span>{heading}</span>
              <input name={`${name}.${part}`} {...PLAIN} value={typed(values, `${name}.${part}`)} />
            </label>
          ))}
        </div>
      </Grouped>
    ),
  };
}
