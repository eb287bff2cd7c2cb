// released-configs.jsonl holds the example, the files of deploy/ and the manual's blocks as they were first released,
// with stand-ins for the files that they name. Users have copied them, so add to it but change none.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { resolveSettings } from '../../dist/config/settings.js';
import { authority, scratch } from '../kit/index.js';

const VARIABLES = ['ADMIN_TOKEN', 'OTLP_TOKEN', 'POD_NAME', 'POD_NAMESPACE', 'SHADOW_TOKEN', 'TRACEGATE_ADMIN_TOKEN'];

test('the configs that were released are still valid', async (t) => {
  const { cert, key } = await (await authority()).issue('localhost');
  const directory = scratch(t, { 'cert.pem': cert, 'key.pem': key });
  const env = Object.fromEntries(VARIABLES.map((name) => [name, 'text']));
  const lines = readFileSync(new URL('released-configs.jsonl', import.meta.url), 'utf8')
    .trim()
    .split('\n');
  for (const line of lines) {
    const { config } = JSON.parse(line);
    assert.doesNotThrow(() => resolveSettings({ routes: [{ respond: {} }], ...config }, directory, env), line);
  }
});
