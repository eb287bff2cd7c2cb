import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withStages } from '../kit/own-stages.js';

const respond = { body: 'ok' };

test('a copy of ctx has all of its parts', async (t) => {
  const request = ({ path, ...rest }) => {
    rest.log.debug('from a copy');
    return new Response(`${path} ${rest.query.get('a')} ${rest.headers.get('x-b')} ${rest.signal.aborted}`);
  };
  const proxy = await withStages(t, { copy: { request } }, { respond });
  assert.equal((await proxy.request('/copy?a=1', { headers: { 'x-b': '2' } })).text, '/copy 1 2 false');
});
