import { isDeepStrictEqual } from 'node:util';
import { usesAcme } from '../config/automatic-hosts.js';
import type { ListenerSettings } from '../config/schema/listener.js';
import type { Settings } from '../config/settings.js';

/** The limits that are built into the listeners' parsers. */
const FIXED_LIMITS = ['headerSize', 'headersTimeout'] as const;

/** What cannot change about a listener while it is open. */
const fixedPart = ({ address, socketMode, h2c, tls }: ListenerSettings): unknown => [
  address,
  socketMode,
  h2c,
  Boolean(tls),
];

/** Splits a reload into the settings that can take effect now, and the names of changes that need a restart. */
export function reconcile(running: Settings, next: Settings): { settings: Settings; pending: string[] } {
  const pending: string[] = [];
  const unchanged = <Value>(name: string, read: (settings: Settings) => Value): boolean => {
    const same = isDeepStrictEqual(read(running), read(next));
    if (!same) pending.push(name);
    return same;
  };

  const settings = { ...next, limits: { ...next.limits } };
  if (!unchanged('listen', ({ listen }) => listen.map(fixedPart))) {
    // The listeners that stay still get their other changes, such as renewed certificates.
    settings.listen = running.listen.map((old, index) => {
      const same = [next.listen[index], ...next.listen].find((one) => isDeepStrictEqual(one?.address, old.address));
      if (!same || Boolean(same.tls) !== Boolean(old.tls)) return { ...old, name: (same ?? old).name };
      return { ...same, h2c: old.h2c, socketMode: old.socketMode };
    });
    // A listener that stays open still needs its automatic certificates.
    if (usesAcme(settings)) settings.acme ??= running.acme;
  }
  if (!unchanged('admin.listen', ({ admin }) => admin?.listen)) {
    // Who may see request data depends on the address that is really bound.
    settings.admin = running.admin && { ...(next.admin ?? running.admin), listen: running.admin.listen };
  }
  if (running.receiver && next.receiver) {
    const moved = (['listen', 'grpc'] as const).filter(
      (key) => !unchanged(`receiver.${key}`, ({ receiver }) => receiver?.[key]),
    );
    const { listen, grpc, token } = running.receiver;
    // Whether a token is needed depends on the addresses that are really bound.
    if (moved.length > 0) settings.receiver = { ...next.receiver, listen, grpc, token: next.receiver.token || token };
    // The limit on the heap of the receiver's thread is set from `memory` when the thread starts.
    if (next.receiver.memory > running.receiver.memory) {
      pending.push('receiver.memory');
      settings.receiver = { ...(settings.receiver ?? next.receiver), memory: running.receiver.memory };
    }
  }
  if (!unchanged('workers', ({ workers }) => workers)) settings.workers = running.workers;
  for (const limit of FIXED_LIMITS) {
    if (!unchanged(`limits.${limit}`, ({ limits }) => limits[limit])) settings.limits[limit] = running.limits[limit];
  }
  return { settings, pending };
}
