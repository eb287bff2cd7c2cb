import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import ts from 'typescript';
import { ROOT, scratch } from '../kit/index.js';

const PROGRAM = `
import { type Config, createProxy, type RunningProxy } from ${JSON.stringify(join(ROOT, 'dist/index.js'))};
const route: Config['routes'][number] = { proxy: 'http://app', rateLimit: [{ rate: 1 }] };
const config: Config = { admin: false, routes: [route] };
config.routes.map((one) => [one.rateLimit?.[0]?.rate, one.methods?.join(), one.allow?.join(), one.cors?.credentials]);
config.trustedProxies?.join();
config.routes.map(({ proxy }) => typeof proxy === 'object' && proxy.upstreams.map((url) => url.length));
config.otlp?.signals?.join();
if (config.admin && config.admin !== true) config.admin.listen;
const fake: RunningProxy = {
  url: '', urls: [], adminUrl: undefined, close: async () => {},
  reload: async (next) => next.routes.map(({ path }) => path ?? '/'),
};
await fake.reload(config);
await (await createProxy(config)).reload({ include: 'routes/*.json', admin: ':9464' });
`;

test("a program written for the first release compiles, even without Node's types", (t) => {
  const file = join(scratch(t), 'program.mts');
  writeFileSync(file, PROGRAM);
  const options = { strict: true, module: ts.ModuleKind.NodeNext, types: [], skipDefaultLibCheck: true };
  const problems = ts.getPreEmitDiagnostics(ts.createProgram([file], options));
  assert.deepEqual(
    problems.map(({ file, messageText }) => `${file?.fileName}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`),
    [],
  );
});
