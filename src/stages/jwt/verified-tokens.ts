import type { JWTPayload } from 'jose';
import { LRUCache } from 'lru-cache';
import { detach } from '../../memory/detach.js';
import type { Resource } from '../../services/resources.js';
import { parsedBytes } from './claims.js';
import type { KeySet } from './keys.js';

const MAX_BYTES = 8 * 1024 * 1024;

/** What a token is checked against, beside the keys. */
export interface Policy {
  /** Equal for routes whose checks are the same. */
  readonly id: string;
  readonly toleranceSeconds: number;
}

interface Verified {
  readonly payload: JWTPayload;
  /** Weak, since each fetch makes a new set, and tokens that are not sent again would keep the old ones outside the bound. */
  readonly keys: WeakRef<KeySet>;
  readonly policyId: string;
}

/** The tokens that one worker has accepted lately. A client sends the same one until it expires, and checking it is slow. */
export class VerifiedTokens implements Resource {
  private readonly tokens = new LRUCache<string, Verified>({
    maxSize: MAX_BYTES,
    sizeCalculation: (_, token) => token.length + parsedBytes(token),
  });

  /** The claims of a token that has passed these checks with these very keys, if it is still within its time. */
  find(token: string, keys: KeySet, policy: Policy): JWTPayload | undefined {
    const known = this.tokens.get(token);
    if (known?.keys.deref() !== keys || known.policyId !== policy.id) return undefined;
    const { nbf = Number.NEGATIVE_INFINITY, exp = Number.POSITIVE_INFINITY } = known.payload;
    const seconds = Math.floor(Date.now() / 1000);
    const inTime = nbf <= seconds + policy.toleranceSeconds && exp > seconds - policy.toleranceSeconds;
    return inTime ? known.payload : undefined;
  }

  add(token: string, keys: KeySet, policy: Policy, payload: JWTPayload): void {
    this.tokens.set(detach(token), { payload, keys: new WeakRef(keys), policyId: policy.id });
  }

  close(): void {}
}
