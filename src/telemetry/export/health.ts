import type { ComponentHealth } from '../../api/types.js';
import { detach } from '../../memory/detach.js';
import { HealthState } from '../../services/health.js';
import type { Log } from '../../services/log.js';
import { errorMessage } from '../../system/errors.js';
import { now } from '../../timing/clock.js';
import type { Redactor } from '../redact.js';
import type { PartialSuccess } from './responses.js';
import { ExportError } from './transport.js';

const MAX_DETAIL_CHARS = 512;
/** A collector may put a count or an id in every message, so that no two are alike. */
const MAX_MESSAGES = 5;
const MESSAGE_WINDOW_MS = 10 * 60_000;

/** An exporter's health, with what its collector last said. Each new message is logged once, within a bound. */
export class ExporterHealth {
  private readonly state: HealthState;
  private warning: string | undefined;
  private readonly logged = new Set<string>();
  private windowStart = now();

  constructor(
    private readonly name: string,
    private readonly log: Log,
    /** The exporter outlives a reload, which may bring other rules. */
    public redactor: Redactor,
  ) {
    this.state = new HealthState('exporter', name, log);
  }

  queueFull(detail = 'the queue is full'): void {
    // A failed export says more about the cause.
    if (this.state.ok) this.state.fail(detail, 'degraded');
  }

  /** `event` is what the log says became of the batch. */
  failed(error: unknown, event = 'lost a batch'): void {
    const detail = this.presentable(errorMessage(error));
    if (error instanceof ExportError && error.explained) this.logOnce(detail, event, this.state.ok);
    this.state.fail(detail);
  }

  /** The collector took a batch. An exporter with a backlog has not recovered yet. */
  answered({ rejected, message }: PartialSuccess, hasBacklog: boolean): void {
    this.warning = undefined;
    if (rejected > 0) {
      const detail = this.presentable(`the collector rejected some items: ${message || 'no reason given'}`);
      this.logOnce(detail, 'lost part of a batch', this.state.ok);
      this.state.fail(detail, 'degraded');
      return;
    }
    if (!hasBacklog) this.state.recover();
    if (!message) return;
    this.warning = this.presentable(`the collector warns: ${message}`);
    this.logOnce(this.warning, 'got a warning', false);
  }

  /** A warning loses nothing, so it leaves the status as it is. */
  report(): ComponentHealth {
    const report = this.state.report();
    return { ...report, detail: report.detail ?? this.warning };
  }

  /** Redaction comes first, since a secret that was cut short might not be recognised. */
  private presentable(text: string): string {
    const line = this.redactor.text(text).replace(/[\s\p{Cc}]+/gu, ' ');
    return detach(line.length > MAX_DETAIL_CHARS ? `${line.slice(0, MAX_DETAIL_CHARS - 1)}…` : line);
  }

  /** With `loggedByState` the message is only remembered, since the log entry for the change of status includes it. */
  private logOnce(reason: string, event: string, loggedByState: boolean): void {
    if (now() - this.windowStart > MESSAGE_WINDOW_MS) {
      this.logged.clear();
      this.windowStart = now();
    }
    if (this.logged.has(reason) || this.logged.size === MAX_MESSAGES) return;
    this.logged.add(reason);
    if (!loggedByState) this.log.warn({ exporter: this.name, reason }, `exporter ${this.name} ${event}`);
  }
}
