import { OperatorError, readTextFile } from '@keyturn/shared/service';
import { likelyCause, offsetOf, parseYaml, type YamlFlaw } from '@keyturn/shared/yaml';
import type { Document } from 'yaml';
import type { z } from 'zod';
import { type GateRule, RULE_FIELDS, rulesDocument } from './rules.js';

const MAX_BYTES = 1024 * 1024;
const MAX_TOKENS = 200_000;
const MAX_REPORTED = 30;

type Problem = { offset: number; text: string };

/** Reads YAML, and so JSON too. */
export function readRulesFile(file: string): GateRule[] {
  const source = readTextFile(file, MAX_BYTES);
  const { document, flaw, lineOf } = parseYaml(source, MAX_TOKENS);
  const refusal = (problems: Problem[]): OperatorError => {
    const first = problems.sort((a, b) => a.offset - b.offset).slice(0, MAX_REPORTED);
    return new OperatorError(first.map(({ offset, text }) => `${file}, line ${lineOf(offset)}: ${text}`).join('\n'));
  };

  if (flaw) throw refusal([likelyCause(source) ?? { offset: flaw.offset, text: describeFlaw(flaw) }]);
  let content: unknown;
  try {
    content = document.toJS({ maxAliasCount: -1 });
  } catch {
    throw refusal([{ offset: 0, text: 'an alias merges what is not a set of fields; write the fields out' }]);
  }
  const { data, error } = rulesDocument.safeParse(content);
  if (error) {
    const cause = likelyCause(source);
    throw refusal([
      ...(cause ? [cause] : []),
      ...error.issues.slice(0, MAX_REPORTED).flatMap((issue) => describe(document, issue)),
    ]);
  }
  return data.rules;
}

function describeFlaw({ code, message }: YamlFlaw): string {
  if (code === 'BAD_ALIAS') return 'a value that starts with * needs quotes';
  return code === 'LIMIT' ? message : `this is not valid YAML or JSON (${message})`;
}

function describe(document: Document, issue: z.core.$ZodIssue): Problem[] {
  if (issue.code === 'unrecognized_keys') {
    const known = issue.path.length === 0 ? 'rules or headers' : `one of ${RULE_FIELDS.join(', ')}`;
    return issue.keys.slice(0, MAX_REPORTED).map((key) => ({
      offset: offsetOf(document, [...issue.path, key]),
      text: `"${key}" is unknown; use ${known}`,
    }));
  }
  const [section = 'the file', entry, field] = issue.path;
  const subject = field ?? (typeof entry === 'number' ? 'this rule' : (entry ?? section));
  return [{ offset: offsetOf(document, issue.path), text: `${String(subject)} ${issue.message}` }];
}
