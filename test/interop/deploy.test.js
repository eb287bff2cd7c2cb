import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { describe, test } from 'node:test';
import { parseAllDocuments, stringify } from 'yaml';
import { finish, succeed } from '../kit/checkout.js';
import {
  backend,
  COMMAND,
  freePort,
  listening,
  ROOT,
  runCommand,
  scratch,
  startCommand,
  startProgram,
  startProxy,
  until,
} from '../kit/index.js';
import { findProgram } from '../kit/programs.js';

const pathOf = (...parts) => join(ROOT, 'deploy', ...parts);
const textOf = (file) => readFileSync(pathOf(file), 'utf8');
const FILES = readdirSync(pathOf(), { recursive: true });

function documentsOf(file) {
  if (file.endsWith('.json')) return [JSON.parse(textOf(file))];
  return parseAllDocuments(textOf(file)).map((document) => {
    assert.deepEqual([...document.errors, ...document.warnings], [], file);
    return document.toJS();
  });
}

const load = (file) => documentsOf(file)[0];
const portOf = (address) => Number(address.split(':').pop());
const seconds = (text) => Number(/^(\d+)s$/.exec(text)[1]);

function mebibytes(text) {
  const [, amount, unit] = /^(\d+)([MG])iB?$/.exec(text);
  return Number(amount) * (unit === 'G' ? 1024 : 1);
}

/** The default `shutdownTimeout`, and the longest that closing mirrors, exporters and logs takes after it. */
const [DRAIN_SECONDS, FLUSH_SECONDS] = [25, 10];

test('every YAML and JSON file parses', () => {
  const files = FILES.filter((file) => /\.(yaml|json)$/.test(file));
  assert.ok(files.length > 0);
  for (const file of files) assert.ok(documentsOf(file).every(Boolean), file);
});

test('every Tracegate config validates without a warning, given only the variables that its deployment sets', async (t) => {
  const [container] = load('kubernetes/deployment.yaml').spec.template.spec.containers;
  const variables = {
    'compose/tracegate/tracegate.yaml': Object.keys(load('compose/compose.yaml').services.tracegate.environment),
    'kubernetes/tracegate.yaml': container.env.map(({ name }) => name),
    'systemd/tracegate.yaml': [],
  };
  assert.deepEqual(FILES.filter((file) => basename(file) === 'tracegate.yaml').sort(), Object.keys(variables));
  for (const [file, names] of Object.entries(variables)) {
    const env = Object.fromEntries(names.map((name) => [name, 'value']));
    const { status, stderr } = await runCommand(t, ['validate', pathOf(file)], { env });
    assert.deepEqual({ file, status, stderr }, { file, status: 0, stderr: '' });
  }
});

describe('the Compose stack', () => {
  const { services, volumes: namedVolumes } = load('compose/compose.yaml');
  const config = load('compose/tracegate/tracegate.yaml');
  const pipeline = load('compose/collector.yaml');
  const { datasources } = load('grafana/datasources.yaml');
  const mountsOf = ({ volumes = [] }) => volumes.map((volume) => volume.split(':'));

  test('is accepted by Compose without a warning, once both tokens are chosen', async (t) => {
    const command = [
      findProgram('docker-compose', /Compose/i),
      '--file',
      pathOf('compose/compose.yaml'),
      'config',
      '-q',
    ];
    const env = { TRACEGATE_ADMIN_TOKEN: 'one', TRACEGATE_RECEIVER_TOKEN: 'two' };
    assert.deepEqual(await finish(t, command, { env }), { status: 0, stdout: '', stderr: '' });
    for (const name of Object.keys(env))
      assert.match((await finish(t, command, { env: { ...env, [name]: '' } })).stderr, /choose a token/, name);
  });

  test('mounts files that exist, where its commands look for them', () => {
    assert.ok(existsSync(pathOf('compose', services.tracegate.build, 'Dockerfile')));
    for (const service of Object.values(services)) {
      for (const [source] of mountsOf(service))
        assert.ok(source.startsWith('.') ? existsSync(pathOf('compose', source)) : source in namedVolumes, source);
      const settings = [...(service.command ?? []), ...Object.values(service.environment ?? {})].join(' ');
      for (const [path] of settings.matchAll(/\/[\w/]+\.(yaml|json|mjs)/g)) {
        const [source, target] = mountsOf(service).find(([, target]) => `${path}/`.startsWith(`${target}/`));
        assert.ok(existsSync(pathOf('compose', source + path.slice(target.length))), path);
      }
    }
    const [provider] = load('grafana/dashboards.yaml').providers;
    const [, dashboard] = mountsOf(services.grafana).find(([source]) => source.endsWith('dashboard.json'));
    assert.equal(dirname(dashboard), provider.options.path);
  });

  test('has volumes for certificates and spill files in a read-only container', () => {
    const writable = mountsOf(services.tracegate).flatMap(([, target, mode]) => (mode === 'ro' ? [] : target));
    assert.equal(services.tracegate.read_only, true);
    assert.deepEqual(writable, [dirname(config.acme.storage), '/tmp']);
  });

  test('names only services and ports that it has, and publishes on loopback alone', () => {
    const addresses = [
      config.otlp.endpoint,
      ...config.routes.map((route) => route.proxy),
      `tracegate${config.listen}`,
      `tracegate${config.receiver.listen}`,
      services.app.environment.OTEL_EXPORTER_OTLP_ENDPOINT,
      `tracegate${config.admin.listen}`,
      ...Object.values(pipeline.receivers.otlp.protocols).map(({ endpoint }) => `collector:${portOf(endpoint)}`),
      ...Object.values(pipeline.exporters).flatMap(({ endpoint }) => endpoint ?? []),
      ...load('prometheus/prometheus.yaml').scrape_configs[0].static_configs[0].targets,
      ...datasources.map(({ url }) => url),
    ];
    const offered = Object.entries(services).flatMap(([name, { ports = [], expose = [] }]) =>
      [...ports, ...expose].map((port) => `${name}:${portOf(port)}`),
    );
    for (const address of addresses) assert.ok(offered.includes(address.replace('http://', '')), address);
    for (const { ports = [], depends_on: needs = [] } of Object.values(services)) {
      for (const port of ports) assert.match(port, /^127\.0\.0\.1:/);
      for (const name of needs) assert.ok(name in services, name);
    }
    assert.ok(seconds(services.tracegate.stop_grace_period) > DRAIN_SECONDS + FLUSH_SECONDS);
  });

  test('has a Collector pipeline of defined parts for each signal that Tracegate sends', () => {
    assert.deepEqual(Object.keys(pipeline.service.pipelines), config.otlp.signals);
    for (const parts of Object.values(pipeline.service.pipelines))
      for (const [kind, names] of Object.entries(parts))
        for (const name of names) assert.ok(pipeline[kind][name], name);
  });

  test('has an example service that shows the trace context, and reports its failures to the receiver', async (t) => {
    const [port, listen] = [await freePort(), `127.0.0.1:${await freePort()}`];
    const { environment } = services.app;
    const env = {
      ...environment,
      OTEL_EXPORTER_OTLP_ENDPOINT: `http://${listen}`,
      OTEL_EXPORTER_OTLP_HEADERS: environment.OTEL_EXPORTER_OTLP_HEADERS.replace(
        /\$\{TRACEGATE_RECEIVER_TOKEN\}/,
        's3cret',
      ),
      HOST: '127.0.0.1',
      PORT: port,
    };
    const app = startProgram(t, process.execPath, [pathOf('compose/app.mjs')], { env });
    const routes = [{ proxy: `http://127.0.0.1:${port}` }];
    const proxy = await startProxy(t, { trace: config.trace, receiver: { listen, token: 's3cret' }, routes });
    await until(() => app.stdout.includes('listening'), 60_000);
    const failure = await proxy.request('/fail');
    const { traceparent, requestId } = failure.json();
    assert.deepEqual([failure.status, traceparent.split('-')[1]], [500, failure.headers['x-trace-id']]);
    const cause = async () => (await proxy.admin(`/api/requests/${requestId}`)).json().cause?.message ?? '';
    await until(async () => /^app .*the database refused the query/.test(await cause()));
  });
});

describe('the Kubernetes manifests', () => {
  const kustomization = load('kubernetes/kustomization.yaml');
  const config = load('kubernetes/tracegate.yaml');
  const objects = kustomization.resources.flatMap((file) => documentsOf(`kubernetes/${file}`));
  const ofKind = (kind) => objects.filter((object) => object.kind === kind);
  const named = (kind, name) => ofKind(kind).find(({ metadata }) => metadata.name === name);
  const pod = named('Deployment', 'tracegate').spec.template.spec;
  const [container] = pod.containers;
  const portNamed = ({ ports }, name) => ports.find((port) => port.name === name)?.containerPort;

  function selected(labels) {
    const matches = ofKind('Deployment').filter(({ spec }) =>
      Object.entries(labels).every(([key, value]) => spec.template.metadata.labels[key] === value),
    );
    assert.equal(matches.length, 1, JSON.stringify(labels));
    return matches[0];
  }

  test('are all in the kustomization', () => {
    const listed = ['kustomization.yaml', ...kustomization.resources, ...kustomization.configMapGenerator[0].files];
    assert.deepEqual(listed.sort(), readdirSync(pathOf('kubernetes')).sort());
    assert.equal(kustomization.images[0].name, container.image);
  });

  test('select pods and ports that exist', () => {
    for (const deployment of ofKind('Deployment'))
      assert.equal(selected(deployment.spec.selector.matchLabels), deployment);
    for (const { spec } of ofKind('Service'))
      for (const { targetPort } of spec.ports)
        assert.ok(portNamed(selected(spec.selector).spec.template.spec.containers[0], targetPort), targetPort);
    const proxy = named('Deployment', 'tracegate');
    const { kind, name } = named('HorizontalPodAutoscaler', 'tracegate').spec.scaleTargetRef;
    assert.equal(named(kind, name), proxy);
    assert.equal(selected(named('PodDisruptionBudget', 'tracegate').spec.selector.matchLabels), proxy);
    const policy = named('NetworkPolicy', 'tracegate-redis').spec;
    assert.equal(selected(policy.podSelector.matchLabels), named('Deployment', 'tracegate-redis'));
    assert.equal(selected(policy.ingress[0].from[0].podSelector.matchLabels), proxy);
  });

  test('agree with the config on ports, Redis and the time to stop', () => {
    assert.equal(portNamed(container, 'http'), portOf(config.listen));
    assert.equal(portNamed(container, 'admin'), portOf(config.admin.listen));
    assert.equal(portNamed(container, 'otlp-http'), portOf(config.receiver.listen));
    assert.equal(portNamed(container, 'otlp-grpc'), portOf(config.receiver.grpc));
    const published = ofKind('Service').flatMap(({ spec }) => (spec.type ? spec.ports : []));
    assert.deepEqual(
      published.map(({ targetPort }) => targetPort),
      ['http'],
    );
    const redis = new URL(config.redis);
    assert.equal(named('Service', redis.hostname).spec.ports[0].port, Number(redis.port));
    const needed = container.lifecycle.preStop.sleep.seconds + seconds(config.shutdownTimeout) + FLUSH_SECONDS;
    assert.ok(pod.terminationGracePeriodSeconds > needed);
  });

  test('have volumes for certificates and spill files in a read-only container', () => {
    const writable = container.volumeMounts.filter(({ readOnly }) => !readOnly);
    assert.equal(container.securityContext.readOnlyRootFilesystem, true);
    assert.deepEqual(
      writable.map(({ mountPath }) => mountPath),
      [dirname(config.acme.storage), '/tmp'],
    );
    const [, spill] = writable.map(({ name }) => pod.volumes.find((volume) => volume.name === name).emptyDir);
    assert.ok(mebibytes(spill.sizeLimit) > mebibytes(config.limits.bufferedOnDisk));
  });

  test('give the one worker 512 MiB at its default budget, and the receiver four times its memory', () => {
    assert.deepEqual([config.workers, config.limits.buffered], [undefined, undefined]);
    assert.equal(mebibytes(container.resources.limits.memory), 512 + 4 * mebibytes(config.receiver.memory));
  });

  test('give a container that answers its probes and follows its ConfigMap', async (t) => {
    const [mount] = container.volumeMounts;
    const [{ name, files }] = kustomization.configMapGenerator;
    assert.equal(pod.volumes.find((volume) => volume.name === mount.name).configMap.name, name);
    assert.equal(kustomization.generatorOptions.disableNameSuffixHash, true);
    assert.equal(mount.subPath, undefined);

    // As the kubelet does it: each version in a folder of its own, behind a link that is swapped.
    const volume = scratch(t);
    const publish = (body) => {
      const local = { listen: '127.0.0.1:0', admin: { listen: '127.0.0.1:0' }, routes: [{ respond: { body } }] };
      mkdirSync(join(volume, body));
      writeFileSync(join(volume, body, files[0]), stringify(local));
      symlinkSync(body, join(volume, '..data_tmp'));
      renameSync(join(volume, '..data_tmp'), join(volume, '..data'));
    };
    publish('first');
    symlinkSync(join('..data', files[0]), join(volume, files[0]));
    const args = container.args.map((word) => word.replace(mount.mountPath, volume));
    const proxy = await listening(startCommand(t, args));
    for (const { httpGet } of [container.startupProbe, container.readinessProbe, container.livenessProbe])
      assert.deepEqual([httpGet.port, (await proxy.admin(httpGet.path)).status], ['admin', 200]);
    assert.equal((await proxy.request('/')).text, 'first');
    publish('second');
    await until(async () => (await proxy.request('/')).text === 'second');
  });
});

describe('the systemd unit', () => {
  /** The unit and its config in a scratch folder, with the built command in the place of the installed one. */
  function install(t) {
    const directory = scratch(t, { 'tracegate.yaml': textOf('systemd/tracegate.yaml') });
    const text = textOf('systemd/tracegate.service')
      .replaceAll('/usr/local/bin/tracegate', COMMAND)
      .replaceAll('/etc/tracegate', directory);
    const file = join(directory, 'tracegate.service');
    writeFileSync(file, text);
    const values = (key) => [...text.matchAll(new RegExp(`^${key}=(.*)$`, 'gm'))].map(([, value]) => value);
    return { directory, file, values };
  }

  test('verifies, and is rated as well confined', async (t) => {
    const { file, values } = install(t);
    const { status, stderr } = await finish(t, ['systemd-analyze', 'verify', file]);
    assert.equal(status, 0, stderr);
    // An unknown key is only a warning.
    assert.doesNotMatch(stderr, /tracegate\.service/);
    await succeed(t, ['systemd-analyze', 'security', '--offline=true', '--threshold=25', file]);
    assert.deepEqual(values('KillMode'), ['mixed']);
    assert.deepEqual(values('MemoryDenyWriteExecute'), []);
    assert.ok(Number(values('TimeoutStopSec')) > DRAIN_SECONDS + FLUSH_SECONDS);
  });

  test('has folders for certificates and spill files', (t) => {
    const { values } = install(t);
    assert.deepEqual(values('StateDirectory'), ['tracegate']);
    assert.match(load('systemd/tracegate.yaml').acme.storage, /^\{\{env\.STATE_DIRECTORY\b/);
    assert.deepEqual(values('Environment'), [`TMPDIR=%C/${values('CacheDirectory')}`]);
  });

  test('has commands that start it, reload it and refuse a broken config', async (t) => {
    const { directory, values } = install(t);
    const env = {
      LOGS_DIRECTORY: scratch(t),
      TRACEGATE_LISTEN: `127.0.0.1:${await freePort()}`,
      TRACEGATE_ADMIN_LISTEN: '127.0.0.1:0',
      TRACEGATE_UPSTREAM: (await backend(t)).url,
    };
    const [file, ...args] = values('ExecStart')[0].split(' ');
    const proxy = await listening(startProgram(t, file, args, { env }), env.LOGS_DIRECTORY);
    assert.equal((await proxy.request('/')).text, 'ok');
    assert.equal((await proxy.logs(1))[0].status, 200);

    const reload = () =>
      finish(t, ['sh', '-c', values('ExecReload').join(' && ')], { env: { ...env, MAINPID: proxy.child.pid } });
    assert.equal((await reload()).status, 0);
    await until(() => proxy.stderr.includes('config reloaded'));
    writeFileSync(join(directory, 'tracegate.yaml'), 'routs: []\n');
    assert.equal((await reload()).status, 1);
    assert.equal(await proxy.stop(), 0);
  });
});
