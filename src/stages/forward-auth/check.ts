import { foldedName, type HeaderList } from '../../http/headers.js';
import type { Reservation } from '../../memory/budget.js';
import type { Annotation } from '../../request/annotation.js';
import { isDistrusted } from './question.js';
import type { AuthResult } from './service.js';

/** What a sign-in service said of one request. */
export class AuthCheck implements Annotation {
  /** The Set-Cookie lines for the client. They are secrets, so they are dropped before the request is recorded. */
  cookies: HeaderList = [];
  /** The memory that is reserved for the cookies and the copied headers. */
  reservation: Reservation | undefined = undefined;
  /** The size of the answer's headers, of which the stored record may keep the user's name and the copied ones. */
  bytes = 0;

  constructor(
    readonly result: AuthResult,
    private readonly status: number | undefined,
    /** The folded names of `copyHeaders`. */
    private readonly copied: ReadonlySet<string>,
  ) {}

  get logFields(): Annotation['logFields'] {
    return { auth_result: this.result, auth_status: this.status };
  }

  get spanAttributes(): Annotation['spanAttributes'] {
    return { 'tracegate.auth.result': this.result, 'tracegate.auth.status': this.status };
  }

  distrusts(name: string): boolean {
    return isDistrusted(foldedName(name), this.copied);
  }

  release(): void {
    this.reservation?.release();
    this.reservation = undefined;
    this.cookies = [];
  }
}
