/**
 * Cuts an export request into its items, which stay the bytes that the service sent. Every part is checked against the
 * schema, because items of several services share a batch, and a collector refuses a whole batch for one bad byte.
 */
import protobuf from 'protobufjs';
import type { Signal } from '../../config/otel-environment.js';
import { DELIMITED, FIXED_64, VARINT } from '../../telemetry/export/protobuf.js';
import { Refusal } from './answers.js';
import { FieldCursor } from './cursor.js';
import { MAX_DEPTH, MAX_ITEMS } from './limits.js';
import { ID_BYTES, nestedType, REQUEST_TYPES } from './schema.js';

/** All the fields of a `ResourceSpans` or a `ScopeSpans` but its list, or the same for logs or metrics. */
export interface Envelope {
  readonly bytes: string;
  /** How many stored items have it. */
  holders: number;
  /** A resource's `service.name`, once it has been read. */
  service: string | undefined;
}

/**
 * A span, a log record or a metric. Bytes are held as Latin-1 strings: a piece of a Buffer would keep its whole request
 * alive, and a Buffer of its own costs some hundred bytes more.
 */
export interface Item {
  readonly resource: Envelope;
  readonly scope: Envelope;
  readonly bytes: string;
  /** Runs when a collector has accepted the item. */
  readonly onExported?: (() => void) | undefined;
}

export interface IncomingItem extends Item {
  /** The item's own fields, within the request. */
  readonly fields: FieldCursor;
  /** What OTLP counts the item as: its data points for a metric, else 1. */
  readonly count: number;
  /** Why it cannot be passed on. */
  readonly problem: string | undefined;
}

interface FieldRule {
  /** As messages name it, such as `Span.name`. */
  label: string;
  wireType: number;
  /** A list of numbers may also come as one delimited field. */
  packable: boolean;
  idBytes: number | undefined;
  isDataPoint: boolean;
  nested: MessageRule | undefined;
}

/** By field number. */
type MessageRule = (FieldRule | undefined)[];

/** The list in a resource's or a scope's message, which has the same number for every signal. */
const LIST = 2;
/** An item lies within a request, a resource's message and a scope's message. */
const ITEM_DEPTH = 4;
const WIRE_TYPES: Readonly<Record<string, number | undefined>> = protobuf.types.basic;
const rules = new Map<protobuf.Type, MessageRule>();

function ruleOf(type: protobuf.Type): MessageRule {
  const known = rules.get(type);
  if (known) return known;
  const rule: MessageRule = [];
  rules.set(type, rule);
  for (const field of type.fieldsArray) {
    const wireType = WIRE_TYPES[field.type] ?? DELIMITED;
    const nested = nestedType(field);
    rule[field.id] = {
      label: `${type.name}.${field.name}`,
      wireType,
      packable: field.repeated && wireType !== DELIMITED,
      idBytes: ID_BYTES.get(field.name),
      isDataPoint: field.name === 'dataPoints',
      nested: nested && ruleOf(nested),
    };
  }
  return rule;
}

class Splitter {
  readonly items: IncomingItem[] = [];
  private parts = 0;
  private dataPoints = 0;
  private problem: string | undefined;

  constructor(
    private readonly signal: Signal,
    private readonly envelopeOf: (bytes: string) => Envelope,
  ) {}

  request(cursor: FieldCursor): void {
    const rule = ruleOf(REQUEST_TYPES[this.signal]);
    while (cursor.next()) {
      const nested = this.field(cursor, rule);
      if (nested) this.resource(cursor, nested);
    }
  }

  private resource(parent: FieldCursor, rule: MessageRule): void {
    const resource = this.envelope(parent.inner(), rule);
    const scopeRule = rule[LIST]?.nested as MessageRule;
    for (const scopes = parent.inner(); scopes.next(); ) {
      if (scopes.number !== LIST) continue;
      const scope = this.envelope(scopes.inner(), scopeRule);
      for (const items = scopes.inner(); items.next(); ) {
        if (items.number === LIST) this.item(items, scopeRule[LIST]?.nested as MessageRule, resource, scope);
      }
    }
  }

  private envelope(cursor: FieldCursor, rule: MessageRule): Envelope {
    this.countPart();
    const kept: Buffer[] = [];
    let runStart = cursor.to;
    while (cursor.next()) {
      const nested = this.field(cursor, rule);
      if (cursor.number === LIST) {
        if (cursor.start > runStart) kept.push(cursor.bytes.subarray(runStart, cursor.start));
        if (kept.length > MAX_ITEMS) throw cursor.malformed('a message repeats its fields too often');
        runStart = cursor.to;
      } else if (nested) this.message(cursor.inner(), nested, ITEM_DEPTH);
    }
    kept.push(cursor.bytes.subarray(runStart, cursor.to));
    return this.envelopeOf(Buffer.concat(kept).toString('latin1'));
  }

  private item(cursor: FieldCursor, rule: MessageRule, resource: Envelope, scope: Envelope): void {
    this.countPart();
    this.dataPoints = 0;
    this.problem = undefined;
    this.message(cursor.inner(), rule, ITEM_DEPTH);
    const count = this.signal === 'metrics' ? this.dataPoints : 1;
    this.items.push({
      resource,
      scope,
      bytes: cursor.text('latin1'),
      fields: cursor.inner(),
      count,
      problem: this.problem,
    });
  }

  private message(cursor: FieldCursor, rule: MessageRule, depth: number): void {
    if (depth > MAX_DEPTH) throw new Refusal('malformed', `messages are nested more than ${MAX_DEPTH} deep`);
    while (cursor.next()) {
      const nested = this.field(cursor, rule);
      if (nested) this.message(cursor.inner(), nested, depth + 1);
    }
  }

  /** Checks the field at the cursor. If it holds a message, returns the rule for that. */
  private field(cursor: FieldCursor, rule: MessageRule): MessageRule | undefined {
    const field = cursor.number < rule.length ? rule[cursor.number] : undefined;
    if (!field) return undefined;
    if (cursor.wireType !== field.wireType) {
      if (!field.packable || cursor.wireType !== DELIMITED) throw cursor.malformed(`${field.label} has the wrong type`);
      if (field.wireType === VARINT) cursor.inner().skipVarints();
      else if (cursor.length % (field.wireType === FIXED_64 ? 8 : 4) !== 0)
        throw cursor.malformed(`${field.label} ends within a number`);
    }
    if (field.idBytes !== undefined && cursor.length !== 0 && cursor.length !== field.idBytes)
      this.problem ??= `${field.label} must be ${field.idBytes} bytes, which JSON has as ${field.idBytes * 2} hex digits`;
    if (field.isDataPoint) this.dataPoints++;
    return field.nested;
  }

  private countPart(): void {
    if (++this.parts > MAX_ITEMS)
      throw new Refusal(
        'too_large',
        `a request may hold ${MAX_ITEMS} items, resources and scopes; send smaller batches`,
      );
  }
}

/** `envelopeOf` lets items share the resources and scopes that are held already. Throws a Refusal for a bad request. */
export function splitRequest(signal: Signal, request: Buffer, envelopeOf: (bytes: string) => Envelope): IncomingItem[] {
  const splitter = new Splitter(signal, envelopeOf);
  splitter.request(new FieldCursor(request));
  return splitter.items;
}
