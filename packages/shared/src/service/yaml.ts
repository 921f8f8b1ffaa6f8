// Not exported from index.ts, so that only a process which reads YAML loads the parser.
import {
  Composer,
  type CST,
  Document,
  isAlias,
  isCollection,
  isMap,
  isNode,
  isPair,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  Parser,
} from 'yaml';

const MAX_DEPTH = 64;
/** The parser searches all earlier anchors and aliases for each alias. */
const MAX_REFERENCES = 10_000;

/**
 * As a word processor leaves them. YAML would take them as part of the value. Outside brackets they may be
 * meant, since an export writes such a value without further quotes.
 */
const IN_CURLY_QUOTES = /^[“„‘].*[”“’]$/;

/** `code` is the parser's, `CURLY_QUOTES` or `LIMIT`. The parser's messages can quote the file. */
export type YamlFlaw = { offset: number; code: string; message: string };

export type YamlFile = { document: Document; flaw: YamlFlaw | undefined; lineOf(offset: number): number };

class Refusal extends Error {
  readonly flaw: YamlFlaw;

  constructor(offset: number, code: string, message: string) {
    super(message);
    this.flaw = { offset, code, message };
  }
}

/**
 * Reads YAML, and so JSON too. Memory use follows the number of tokens (words, signs, spaces and line ends), not of
 * bytes, so `maxTokens` is checked while reading. A warning counts as an error, since the value would be misread.
 */
export function parseYaml(text: string, maxTokens: number): YamlFile {
  const lines = new LineCounter();
  const lineOf = (offset: number): number => lines.linePos(offset).line;
  // The parser makes an Error of every mistake, and a file can hold as many as it has tokens.
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  try {
    // The parser's own check for repeated keys compares each with all the others.
    const composer = new Composer({ merge: true, uniqueKeys: false, logLevel: 'silent' });
    const [document = new Document(), second] = composer.compose(tokensOf(text, maxTokens, lines), true, text.length);
    const error = document.errors[0] ?? document.warnings[0];
    if (error) throw new Refusal(error.pos[0], error.code, error.message);
    if (second) throw new Refusal(second.range[0], 'MULTIPLE_DOCS', 'a second document starts here');
    checkNodes(document, maxTokens);
    return { document, flaw: undefined, lineOf };
  } catch (error) {
    if (error instanceof Refusal) return { document: new Document(), flaw: error.flaw, lineOf };
    throw error;
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }
}

const PASTED: [RegExp, string][] = [
  [/^```/m, 'remove the Markdown fence'],
  [
    /(?:^ {0,200}|[-:,[{] ?)[\u00a0\u2007\u202f\u200b]/m,
    'there is a no-break space, as from a web page; type a plain one',
  ],
  [/(?:^ {0,200}|[,[{] {1,200})\/[/*](?=[ *])|^ {0,200}\/\//m, 'a comment starts with #, not with // or /*'],
  [/^ {0,200}\t[ \t]{0,200}(?:- |[\w-]{1,200}:)/m, 'this line is indented with a tab; use spaces'],
];

/** For a refused file: finds what copying and pasting leaves behind, which the parser misreads or reports obscurely. */
export function likelyCause(source: string): { offset: number; text: string } | undefined {
  for (const [pattern, text] of PASTED) {
    const match = pattern.exec(source);
    if (match) return { offset: match.index, text };
  }
  return undefined;
}

/** Where the field starts or, if the file lacks the field, its nearest parent. */
export function offsetOf(document: Document, path: readonly PropertyKey[]): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0] ?? 0;
  for (const step of path) {
    const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && String(key.value) === step) : undefined;
    const start = isSeq(node) ? node.items[Number(step)] : pair?.key;
    if (!isNode(start)) break;
    offset = start.range?.[0] ?? offset;
    node = pair ? pair.value : start;
  }
  return offset;
}

function* tokensOf(text: string, maxTokens: number, lines: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  const pastLimit = (message: string): Refusal => new Refusal(parser.offset, 'LIMIT', message);
  let tokens = 0;
  let references = 0;
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    if (++tokens > maxTokens)
      throw pastLimit(`the file passes the limit of ${maxTokens} words, symbols and spaces here`);
    if (/^[&*]/.test(lexeme) && ++references > MAX_REFERENCES)
      throw pastLimit(`the file passes the limit of ${MAX_REFERENCES} anchors and aliases here`);
    for (const token of parser.next(lexeme)) {
      yield token;
      if (token.type === 'error') return;
    }
    if (parser.stack.length > MAX_DEPTH) throw pastLimit(`the values are nested past the limit of ${MAX_DEPTH} levels`);
  }
  yield* parser.end();
}

/** Refuses curly quotes, a repeated key, an alias without a finished anchor, and aliases that stand for too many values. */
function checkNodes({ contents }: Document, maxValues: number): void {
  const sizeOfAnchor = new Map<string, number>();
  let values = 0;

  function check(node: unknown, isInBrackets = false): void {
    if (!isNode(node)) return;
    const offset = node.range?.[0] ?? 0;
    if (isInBrackets && isScalar(node) && node.type === 'PLAIN' && IN_CURLY_QUOTES.test(String(node.value)))
      throw new Refusal(offset, 'CURLY_QUOTES', 'a value is in curly quotes; type straight ones');
    const before = values;
    const size = isAlias(node) ? sizeOfAnchor.get(node.source) : 1;
    if (size === undefined) throw new Refusal(offset, 'BAD_ALIAS', 'An alias has no anchor');
    values += size;
    if (values > maxValues)
      throw new Refusal(offset, 'LIMIT', `the aliases expand past the limit of ${maxValues} values`);

    if (node.anchor) sizeOfAnchor.delete(node.anchor);
    if (isCollection(node)) checkItems(node.items, node.flow);
    if (node.anchor) sizeOfAnchor.set(node.anchor, values - before);
  }

  function checkItems(items: unknown[], isInBrackets?: boolean): void {
    const keys = new Set<unknown>();
    for (const item of items) {
      if (isPair(item) && isScalar(item.key)) {
        if (keys.has(item.key.value))
          throw new Refusal(item.key.range?.[0] ?? 0, 'DUPLICATE_KEY', 'Map keys must be unique');
        keys.add(item.key.value);
      }
      for (const part of isPair(item) ? [item.key, item.value] : [item]) check(part, isInBrackets);
    }
  }

  check(contents);
}
