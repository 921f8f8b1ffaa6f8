// A real kube-apiserver with its etcd, and a stand-in for the kubelet that runs a pod's container under bubblewrap.

import { generateKeyPairSync, randomBytes, randomInt } from 'node:crypto';
import { chmodSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { vi } from 'vitest';
import { programPath } from '../../bench/src/programs.js';
import { Certificates } from './certificates.js';
import { appOf, instructions, settingsOf } from './image.js';
import { environment, freePort, Process, repository, start, temporaryFolder } from './processes.js';

/** Until `close()`. Its namespace `default` admits only pods that meet the `restricted` standard. */
export async function startCluster() {
  const folder = mkdtempSync(join(tmpdir(), 'keyturn-kubernetes-'));
  const certificates = new Certificates();
  const { certFile, keyFile } = certificates.server();
  const [clientUrl, peerUrl] = [await freePort(), await freePort()].map((port) => `http://127.0.0.1:${port}`);
  const [port, token] = [await freePort(), randomBytes(16).toString('hex')];
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const files = {
    'tokens.csv': `${token},admin,admin,system:masters\n`,
    'accounts.key': privateKey.export({ type: 'sec1', format: 'pem' }),
    kubeconfig: JSON.stringify({
      apiVersion: 'v1',
      kind: 'Config',
      clusters: [
        {
          name: 't',
          cluster: { server: `https://127.0.0.1:${port}`, 'certificate-authority': certificates.ca.certFile },
        },
      ],
      users: [{ name: 't', user: { token } }],
      contexts: [{ name: 't', context: { cluster: 't', user: 't' } }],
      'current-context': 't',
    }),
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text, { mode: 0o600 });

  const serve = (program: string, flags: object) =>
    new Process(
      programPath(program),
      Object.entries(flags).map(([name, value]) => `--${name}=${value}`),
      { cwd: folder },
    );
  const etcd = serve('etcd', {
    'listen-client-urls': clientUrl,
    'advertise-client-urls': clientUrl,
    'listen-peer-urls': peerUrl,
    'initial-advertise-peer-urls': peerUrl,
    'initial-cluster': `default=${peerUrl}`,
    'unsafe-no-fsync': true,
  });
  const apiServer = serve('kube-apiserver', {
    'etcd-servers': clientUrl,
    'bind-address': '127.0.0.1',
    'advertise-address': '127.0.0.1',
    'endpoint-reconciler-type': 'none',
    'secure-port': port,
    'tls-cert-file': certFile,
    'tls-private-key-file': keyFile,
    'token-auth-file': 'tokens.csv',
    'service-account-issuer': 'https://kubernetes.example',
    'service-account-key-file': 'accounts.key',
    'service-account-signing-key-file': 'accounts.key',
    'service-cluster-ip-range': '127.250.0.0/24',
  });

  const PATH = [dirname(programPath('helm')), dirname(programPath('kubectl')), environment().PATH].join(':');
  const env = environment({ KUBECONFIG: join(folder, 'kubeconfig'), HOME: folder, PATH });
  /** Runs shell commands that may use `kubectl` and `helm`. */
  const shell = (commands: string, settings = {}) =>
    new Process('sh', ['-ec', commands], { cwd: repository, env: { ...env, ...settings } });

  async function kubectl(args: string, input?: object) {
    const command = shell(`kubectl ${args} --warnings-as-errors`);
    command.child.stdin.end(input && JSON.stringify(input));
    const { code, stdout, stderr } = await command.ended;
    if (code !== 0) throw new Error(`kubectl ${args}: ${stderr}`);
    return stdout;
  }

  async function close() {
    await Promise.all([apiServer.kill('SIGKILL'), etcd.kill('SIGKILL')]);
    certificates.close();
    rmSync(folder, { recursive: true });
  }

  try {
    await vi.waitFor(() => kubectl('get --raw /readyz'), { timeout: 120_000, interval: 500 });
    await kubectl('label namespace default pod-security.kubernetes.io/enforce=restricted');
    await kubectl('create serviceaccount default');
  } catch (cause) {
    await close();
    throw new Error(`The cluster did not start:\n${apiServer.stderr.slice(-2000)}`, { cause });
  }
  const get = async (what: string) => JSON.parse(await kubectl(`get ${what} --output json`));
  return { shell, kubectl, get, close };
}

type Cluster = Awaited<ReturnType<typeof startCluster>>;

/** An address for one pod, so that it can have the very ports that the chart gives it. */
export const loopbackAddress = () => `127.${randomInt(1, 250)}.${randomInt(256)}.${randomInt(1, 255)}`;

/**
 * Has the API server admit a pod of `template`, and runs its container as process 1 until the end of the test. The one
 * change is that `0.0.0.0` becomes `address`. `hosts` stands in for the cluster's DNS.
 */
export async function runPod(cluster: Cluster, template, address: string, hosts: Record<string, string> = {}) {
  const pod = { ...template, apiVersion: 'v1', kind: 'Pod', metadata: { ...template.metadata, name: 'pod' } };
  const { spec } = JSON.parse(await cluster.kubectl('create --dry-run=server --output json --filename -', pod));
  const [container] = spec.containers;
  const target = /keyturn-gate:/.test(container.image) ? 'gate' : 'server';
  const dataOf = async (kind: string, name: string) =>
    Object.fromEntries(
      Object.entries<string>((await cluster.get(`${kind} ${name}`)).data).map(([key, value]) => [
        key,
        kind === 'secret' ? Buffer.from(value, 'base64').toString() : value,
      ]),
    );

  const env = settingsOf(target);
  for (const { name, value, valueFrom } of container.env) {
    const secret = valueFrom?.secretKeyRef;
    env[name] = secret ? (await dataOf('secret', secret.name))[secret.key] : value.replaceAll('$$', '$');
    if (env[name] === undefined) throw new Error(`The Secret ${secret.name} has no key ${secret.key}.`);
  }
  for (const name in env) if (env[name] === '0.0.0.0') env[name] = address;

  const folder = temporaryFolder();
  async function mount({ name, mountPath, readOnly }) {
    const { secret, configMap } = spec.volumes.find((volume) => volume.name === name);
    const files = secret
      ? await dataOf('secret', secret.secretName)
      : configMap && (await dataOf('configmap', configMap.name));
    mkdirSync(join(folder, name));
    chmodSync(join(folder, name), 0o777);
    for (const [file, text] of Object.entries(files ?? {})) writeFileSync(join(folder, name, file), text);
    return [readOnly ? '--ro-bind' : '--bind', join(folder, name), mountPath];
  }
  const names = Object.entries(hosts).map(([name, at]) => `${at} ${name}\n`);
  writeFileSync(join(folder, 'hosts'), names.join(''));
  writeFileSync(join(folder, 'nsswitch.conf'), 'hosts: files\n');

  const { runAsUser, runAsGroup } = spec.securityContext;
  const node = dirname(dirname(process.execPath));
  const sandbox = [
    ...['--die-with-parent', '--unshare-pid', '--as-pid-1', '--proc', '/proc', '--dev', '/dev'],
    ...['/usr', '/bin', '/lib', '/lib64', node].flatMap((path) => ['--ro-bind-try', path, path]),
    ...['--ro-bind', await appOf(target), '/app', '--chdir', instructions(target, 'WORKDIR')[0]],
    ...['--perms', '755', '--dir', '/etc'],
    ...['hosts', 'nsswitch.conf'].flatMap((name) => ['--ro-bind', join(folder, name), `/etc/${name}`]),
    ...(await Promise.all(container.volumeMounts.map(mount))).flat(),
    ...(container.securityContext.readOnlyRootFilesystem ? ['--remount-ro', '/'] : []),
    ...['setpriv', `--reuid=${runAsUser}`, `--regid=${runAsGroup}`, '--clear-groups', '--no-new-privs'],
  ];
  const running = start('bwrap', [...sandbox, ...container.command], { env });
  const portOf = (name: string) => container.ports.find((port) => port.name === name).containerPort;
  const urlOf = ({ scheme, port, path }) => `${scheme.toLowerCase()}://${address}:${portOf(port)}${path}`;
  return Object.assign(running, {
    container,
    folder,
    urlOf,
    /** As the kubelet stops a pod. */
    async terminate() {
      const hook = container.lifecycle?.preStop.exec.command;
      const hooked = hook && (await start('bwrap', [...sandbox, ...hook], { env }).ended);
      if (hooked?.code) throw new Error(`The preStop hook failed: ${hooked.stderr}`);
      const { pid } = running.child;
      process.kill(Number(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8')), 'SIGTERM');
      return running.ended;
    },
  });
}

/** Does for a Job what its controller would: runs its pod, and records how that ended. */
export async function runJob(cluster: Cluster, name: string) {
  const job = await vi.waitFor(
    async () => {
      const found = await cluster.get(`job ${name}`);
      if (found.status.conditions) throw new Error('This is an earlier Job.');
      return found;
    },
    { timeout: 60_000, interval: 200 },
  );
  const ended = await (await runPod(cluster, job.spec.template, loopbackAddress())).ended;
  const now = new Date().toISOString().replace(/\.\d+/, '');
  const conditions = (...types: string[]) => types.map((type) => ({ type, status: 'True', lastTransitionTime: now }));
  const status =
    ended.code === 0
      ? { succeeded: 1, completionTime: now, conditions: conditions('SuccessCriteriaMet', 'Complete') }
      : { failed: 1, conditions: conditions('FailureTarget', 'Failed') };
  const patch = JSON.stringify({ status: { startTime: now, ...status } });
  await cluster.kubectl(`patch job ${name} --subresource status --type merge --patch '${patch}'`);
  return ended;
}
