import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { repository } from '../support/processes.js';

const read = (path: string) => readFileSync(join(repository, path), 'utf8');
const root = JSON.parse(read('package.json'));
const packages = root.workspaces.map((folder) => JSON.parse(read(`${folder}/package.json`)));

test('the packages, the chart and the manual have one version', () => {
  const chart = parse(read('deploy/helm/keyturn/Chart.yaml'));
  const inManual = ['install', 'kubernetes'].flatMap((page) =>
    read(`docs/operations/${page}.md`).match(/(?<=-|tag `)\d+\.\d+\.\d+/g),
  );
  const versions = [...packages.map(({ version }) => version), chart.version, chart.appVersion, ...inManual];
  expect(new Set(versions)).toEqual(new Set([root.version]));
});

test("the server's package, which carries the others' code, asks for their dependencies as they do", () => {
  for (const { dependencies = {} } of packages) expect(root.dependencies).toMatchObject(dependencies);
});
