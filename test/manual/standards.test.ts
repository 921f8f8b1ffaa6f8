import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { repository } from '../support/processes.js';

const read = (path: string) => readFileSync(join(repository, path), 'utf8');
const page = read('docs/reference/standards.md');
const countermeasures = page
  .slice(page.indexOf('## RFC 9700'))
  .split('\n')
  .filter((line) => /^\| \d/.test(line))
  .map((line) => line.split('|').map((cell) => cell.trim()))
  .map(([, sections, , link]) => {
    const [, name, file] = /^\[`(.*)`\]\(\.\.\/\.\.\/(.*)\)$/.exec(link);
    return { sections, file, name };
  });

/** The titles of the tests in a file that run, with `%s` and the like as they are written. */
function titlesIn(file: string) {
  const title = /(?:\btest|\btest\.each\([^\n]*\)|^ *\]\))\(\s*(['"])(.+?)\1,/gm;
  return [...read(file).matchAll(title)].map((match) => match[2]);
}

test('every test that the table of countermeasures names exists', () => {
  expect(countermeasures.length).toBeGreaterThan(20);
  for (const { file, name } of countermeasures) expect.soft(titlesIn(file), file).toContain(name);
});

test('the table covers sections 2.1 to 2.6 and 4.1 to 4.16 of RFC 9700', () => {
  const covered = countermeasures.flatMap(({ sections }) => sections.match(/(?<![\d.])\d\.\d+/g));
  const upTo = (chapter, last) => Array.from({ length: last }, (_, index) => `${chapter}.${index + 1}`);
  expect([...upTo(2, 6), ...upTo(4, 16)].filter((section) => !covered.includes(section))).toEqual([]);
});

test('every RFC that the source cites is on the page', () => {
  const sources = readdirSync(join(repository, 'packages'))
    .filter((name) => existsSync(join(repository, 'packages', name, 'src')))
    .flatMap((name) =>
      readdirSync(join(repository, 'packages', name, 'src'), { recursive: true })
        .filter((file) => /\.tsx?$/.test(file))
        .map((file) => read(join('packages', name, 'src', file))),
    );
  const cited = new Set(sources.join().match(/RFC \d{4}/g));
  expect(cited).toContain('RFC 6749');
  expect([...cited].filter((rfc) => !page.includes(rfc))).toEqual([]);
});
