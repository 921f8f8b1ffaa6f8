// The chart with the values of docs/operations/kubernetes.md. Running its pods needs root.

import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { closeServer, listen } from '@keyturn/shared/service';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { basic } from '../support/auth-server.js';
import { Certificates } from '../support/certificates.js';
import { curl } from '../support/curl.js';
import { appOf } from '../support/image.js';
import { loopbackAddress, runJob, runPod, startCluster } from '../support/kubernetes.js';
import { blocksOf } from '../support/manual.js';
import { startPostgres } from '../support/postgres.js';
import { temporaryFolder } from '../support/processes.js';

const PAGE = 'operations/kubernetes.md';
const [makeSecrets, upgrade] = blocksOf(PAGE, 'sh');
const [serverValues, gateValues] = blocksOf(PAGE, 'yaml');

let cluster: Awaited<ReturnType<typeof startCluster>>;
let postgres: Awaited<ReturnType<typeof startPostgres>>;

beforeAll(async () => {
  await appOf('server');
  [cluster, postgres] = await Promise.all([
    startCluster(),
    startPostgres({ rules: ['host all all 127.0.0.0/8 trust'] }),
  ]);
  const DATABASE_URL = `postgres://postgres@127.0.0.1:${postgres.port}/postgres`;
  const { code, stderr } = await cluster.shell(makeSecrets, { DATABASE_URL }).ended;
  if (code !== 0) throw new Error(stderr);
});
afterAll(() => Promise.all([cluster?.close(), postgres?.close()]));

/** Runs a Helm command of the manual with these values files. */
function helm(command: string, ...values: (string | object)[]) {
  const folder = temporaryFolder();
  const flags = values.map((each, index) => {
    writeFileSync(join(folder, `${index}.yaml`), typeof each === 'string' ? each : JSON.stringify(each));
    return `--values ${join(folder, `${index}.yaml`)}`;
  });
  return cluster.shell(command.replace('--values values.yaml', flags.join(' '))).ended;
}

const render = (...values) => helm('helm template keyturn deploy/helm/keyturn --values values.yaml', ...values);
const templateOf = async (name: string) => (await cluster.get(`deployment ${name}`)).spec.template;
const secretOf = async (key: string) =>
  Buffer.from((await cluster.get('secret keyturn')).data[key], 'base64').toString();
const statusOf = (url: string, init?: RequestInit) => fetch(url, init).then(({ status }) => status, String);

async function install(...values) {
  const [helmed, job] = await Promise.all([helm(upgrade, ...values), runJob(cluster, 'keyturn-setup')]);
  return { helmed, job };
}

async function expectProbesToPass({ container, urlOf }, ask = statusOf) {
  for (const { httpGet } of [container.startupProbe, container.livenessProbe, container.readinessProbe])
    await expect.poll(() => ask(urlOf(httpGet)), { timeout: 60_000, interval: 100 }).toBe(200);
}

describe('a release', () => {
  const quick = { server: { drainSeconds: 2 }, gate: { drainSeconds: 1 } };

  test('installs, and its pods issue a token, guard an app, serve metrics and drain', async () => {
    const { helmed, job } = await install(serverValues, gateValues, quick);
    expect(job).toMatchObject({ code: 0, stdout: expect.stringContaining('2 changed') });
    expect(helmed).toMatchObject({ code: 0, stdout: expect.stringContaining('deployment/keyturn -- keyturn doctor') });
    expect(helmed.stderr).not.toMatch(/warning/i);

    const hosts = { keyturn: loopbackAddress(), 'keyturn-gate': loopbackAddress(), notes: loopbackAddress() };
    const app = createServer(({ headers }, response) => response.end(headers['x-principal-subject']));
    await listen(app, hosts.notes, 8080, 'TEST');
    onTestFinished(() => closeServer(app));
    const server = await runPod(cluster, await templateOf('keyturn'), hosts.keyturn, hosts);
    const gate = await runPod(cluster, await templateOf('keyturn-gate'), hosts['keyturn-gate'], hosts);
    for (const pod of [server, gate]) await expectProbesToPass(pod);

    const at = (pod, path: string, port = 'http') => pod.urlOf({ scheme: 'http', port, path });
    const headers = { authorization: basic('reader', await secretOf('READER_SECRET')) };
    const post = (path: string, form) =>
      fetch(at(server, path), { method: 'POST', headers, body: new URLSearchParams(form) });
    const token = (await (await post('/token', { grant_type: 'client_credentials' })).json()).access_token;
    const withToken = { headers: { authorization: `Bearer ${token}` } };
    expect(await (await fetch(at(gate, '/notes'), withToken)).text()).toBe('reader');
    await post('/revoke', { token });
    await expect.poll(() => statusOf(at(gate, '/notes'), withToken)).toBe(401);
    expect(await (await fetch(at(server, '/metrics', 'metrics'))).text()).toContain('grant="client_credentials"');
    expect(await (await fetch(at(gate, '/metrics', 'metrics'))).text()).toContain('guard_decisions_total');

    expect((await gate.terminate()).code).toBe(0);
    const stopped = server.terminate();
    await expect.poll(() => statusOf(at(server, '/readyz'))).toBe(503);
    expect((await stopped).code).toBe(0);
  });

  test("has Services and disruption budgets that choose their own pods, and not the Job's", async () => {
    const { items } = await cluster.get('deployments,jobs');
    const chosenBy = (selector: object) =>
      items
        .filter(({ spec }) =>
          Object.entries(selector).every(([key, value]) => spec.template.metadata.labels[key] === value),
        )
        .map(({ metadata }) => metadata.name);
    expect(items).toHaveLength(3);
    for (const name of ['keyturn', 'keyturn-gate']) {
      expect(chosenBy((await cluster.get(`service ${name}`)).spec.selector)).toEqual([name]);
      expect(chosenBy((await cluster.get(`poddisruptionbudget ${name}`)).spec.selector.matchLabels)).toEqual([name]);
    }
    const ingresses = (await cluster.get('ingresses')).items.map(({ spec }) => spec.rules[0].host);
    expect(ingresses).toEqual(['id.example', 'notes.example']);
  });

  test('keeps its pods when the setup file is wrong', async () => {
    const before = await templateOf('keyturn');
    const wrong = { server: { image: { tag: 'next' } }, setup: { file: 'clients: [{ client_id: a }]' } };
    const { helmed, job } = await install(serverValues, gateValues, quick, wrong);
    expect(job).toMatchObject({ code: 1, stderr: expect.stringContaining('setup.yaml') });
    expect(helmed).toMatchObject({ code: 1, stderr: expect.stringContaining('pre-upgrade') });
    expect(await templateOf('keyturn')).toEqual(before);
  });

  test('applies the setup file at an upgrade, replaces the gate for new rules, and serves HTTPS from a Secret', async () => {
    const certificates = new Certificates();
    onTestFinished(() => certificates.close());
    const address = loopbackAddress();
    const { certFile, keyFile } = certificates.server(`IP:${address}`);
    await cluster.kubectl(`create secret tls pods --cert ${certFile} --key ${keyFile}`);
    const gateBefore = await templateOf('keyturn-gate');
    const { helmed, job } = await install(serverValues, gateValues, quick, {
      server: { tlsSecret: 'pods', settings: { KEYTURN_BRAND_NAME: 'US$ "$(HOME)": $$ #1' } },
      setup: { file: parse(serverValues).setup.file.replace('client_id: reader', 'client_id: other'), prune: true },
      gate: { rules: 'rules: [{ path: /*, allow: anyone }]' },
    });
    expect({ code: helmed.code, log: job.stdout }).toEqual({
      code: 0,
      log: expect.stringContaining('client reader: deleted'),
    });
    expect((await templateOf('keyturn-gate')).metadata.annotations).not.toEqual(gateBefore.metadata.annotations);

    const server = await runPod(cluster, await templateOf('keyturn'), address);
    const get = (url: string) => curl(url, { ca: certificates.ca.certFile });
    await expectProbesToPass(server, (url) => get(url).then(({ status }) => status, String));
    expect((await get(`https://${address}:4000/sign-in`)).body).toContain('US$ &quot;$(HOME)&quot;: $$ #1');
    await server.terminate();
  });
});

test('the API server accepts every optional value', async () => {
  const optional = {
    maxUnavailable: '50%',
    metrics: { podMonitor: true },
    service: { type: 'NodePort', annotations: { a: 'b' } },
    ingress: { hosts: ['a.example', '*.b.example'], annotations: { a: 'b' } },
    podSecurityContext: { runAsUser: null, runAsGroup: null },
    serviceAccountName: 'default',
    podLabels: { team: 'identity' },
    podAnnotations: { a: 'b' },
    nodeSelector: { zone: 'a' },
    tolerations: [{ operator: 'Exists' }],
    affinity: { podAntiAffinity: {} },
    volumes: [{ name: 'ca', configMap: { name: 'ca' } }],
    volumeMounts: [{ name: 'ca', mountPath: '/ca' }],
    settings: { LARGE: 10_000_000 },
    priorityClassName: 'system-cluster-critical',
    image: { digest: `sha256:${'0'.repeat(64)}` },
  };
  const all = {
    imagePullSecrets: [{ name: 'pull' }],
    server: optional,
    gate: optional,
    setup: { files: { 'a.pem': 'a' } },
  };
  const command = `helm template ${'a'.repeat(53)} deploy/helm/keyturn --values values.yaml`;
  const { stdout, stderr } = await helm(command, serverValues, gateValues, all);
  const objects = parseAllDocuments(stdout).map((document) => document.toJS());
  expect(
    objects.filter(({ kind }) => kind === 'PodMonitor'),
    stderr,
  ).toHaveLength(2);
  expect(stdout).toContain('"10000000"');
  expect(stdout).not.toContain('runAsUser');
  expect(stdout).toContain('registry.example/keyturn@sha256:');
  const items = objects.filter(({ kind }) => kind !== 'PodMonitor');
  const created = await cluster.kubectl('create --dry-run=server --filename -', {
    apiVersion: 'v1',
    kind: 'List',
    items,
  });
  expect(created.trim().split('\n')).toHaveLength(11);
});

test('by default there is no gate, no Job and no Secret', async () => {
  const { issuer, server } = parse(serverValues);
  const { stdout } = await render({ issuer, server: { ...server, ingress: {} } });
  expect(stdout.match(/^kind: .*/gm).sort()).toEqual([
    'kind: Deployment',
    'kind: PodDisruptionBudget',
    'kind: Service',
  ]);
});

test.each([
  [{ issuer: null }, /issuer/],
  [{ issuer: 'id.example' }, /issuer/],
  [{ replicas: 3 }, /replicas/],
  [{ server: { replicas: 'two' } }, /replicas/],
  [{ server: { image: { repository: '' } } }, /repository/],
  [{ server: { secrets: { KEYTURN_MASTER_KEY: 'the key itself' } } }, /KEYTURN_MASTER_KEY/],
  [{ server: { settings: { KEYTURN_SMTP_URL: 'smtp://a:b@mail.example' } } }, /KEYTURN_SMTP_URL is a secret/],
  [{ server: { settings: { KEYTURN_PORT: 80 } } }, /Remove server.settings.KEYTURN_PORT/],
  [
    { server: { settings: { KEYTURN_TRUSTED_PROXIES: '', KEYTURN_ALLOW_PLAIN_HTTP: 'false' } } },
    /refuse every credential/,
  ],
  [{ server: { settings: { KEYTURN_SECOND_FACTOR_ROLE: 'admin' } } }, /KEYTURN_SECOND_FACTOR_ROLE is not a setting/],
  [{ server: { secrets: { GATE_API_SECRET: { name: 'a' } } } }, /GATE_API_SECRET is not a setting of the server/],
  [{ server: { settings: { HTTPS_PROXY: 'http://a:b@proxy.example' } } }, /HTTPS_PROXY is a secret/],
  [{ server: { image: { repository: 'registry.example:5000/keyturn:0.2.0' } } }, /repository/],
  [{ setup: { file: 'setup.yaml' } }, /--set-file/],
  [{ gate: { rules: 'rules.yaml' } }, /--set-file/],
  [{ gate: { rules: 'r\0u\0l\0e\0s\0:\0' } }, /UTF-8/],
  [{ gate: { rules: '' } }, /rules/],
  [{ gate: { settings: { GATE_URL: '' } } }, /gate.ingress.hosts/],
])('the values %j are refused', async (values, message) => {
  expect(await render(serverValues, gateValues, values)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(message),
  });
});

test('no secret has a default', async () => {
  const { issuer, server } = parse(serverValues);
  const { code, stderr } = await render({ issuer, server: { ...server, secrets: {} } });
  expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringMatching(/DATABASE_URL.*KEYTURN_MASTER_KEY/s) });
});

test('null removes a setting, and leaves the replicas to an autoscaler', async () => {
  const removals = {
    fullnameOverride: 'id',
    server: { replicas: null, settings: { KEYTURN_SECOND_FACTOR_ROLES: null } },
    gate: { replicas: null, secrets: null },
    setup: { secrets: null, podAnnotations: { 'sidecar.istio.io/inject': 'false' } },
  };
  const { stdout, stderr } = await render(serverValues, gateValues, removals);
  expect(stdout, stderr).toContain('name: id-gate');
  expect(stdout).not.toMatch(/replicas:|KEYTURN_SECOND_FACTOR_ROLES|GATE_API_SECRET/);
  expect(stdout.match(/sidecar.istio.io/g)).toHaveLength(1);
});
