// How an event is stored in a row. docs/contributing/postgres-format.md describes the format,
// and every later release must be able to read it.
import { randomUUID } from 'node:crypto';
import { TransportError, type TransportEvent } from '../../core/index.js';
import type { OutgoingEvent } from '../../core/internal.js';
import { escapeText, isObject } from '../../core/shared.js';
import type { StoredEvent } from '../../transport/group-runner.js';
import { checkedSize, pack, unpack } from '../../transport/serializer.js';
import { fromStoredText, toStoredText } from './stored-text.js';

/** The columns that hold an event. */
export interface EventColumns {
  readonly name: string;
  /** The JSON text of `{ id, headers, args }`. */
  readonly event: string;
}

/** An event in the form that the database function `publish` takes. */
export interface EncodedEvent extends EventColumns {
  readonly size: number;
  readonly delay: number;
}

export function encode(event: OutgoingEvent, maxSize: number): EncodedEvent {
  const { name, id = randomUUID(), headers, delay } = event;
  const data = pack(event.args);
  checkedSize(name, data, maxSize);
  // Arguments that JSON cannot hold are stored as a string: V8's format in base64.
  const args = typeof data === 'string' ? data : `"${data.toString('base64')}"`;
  const headersField = headers ? `"headers":${JSON.stringify(headers)},` : '';
  const text = `{"id":${JSON.stringify(id)},${headersField}"args":${args}}`;
  return { name: toStoredText(name), event: text, size: Buffer.byteLength(text), delay };
}

/** An event that was read from a row. */
export class EventRow implements StoredEvent {
  readonly name: string;
  readonly label: { readonly name: string; readonly id: string };
  private readonly fields: Record<string, unknown>;

  constructor({ name, event }: EventColumns) {
    const parsed: unknown = JSON.parse(event);
    this.fields = isObject(parsed) ? parsed : {};
    this.name = fromStoredText(name);
    this.label = { name: this.name, id: String(this.fields.id) };
  }

  decode(attempt: number): TransportEvent {
    const { name, id } = this.label;
    const headers = this.fields.headers as TransportEvent['headers'];
    return { name, args: this.decodeArguments(), id, attempt, ...(headers && { headers }) };
  }

  private decodeArguments(): unknown[] {
    const { args } = this.fields;
    if (Array.isArray(args)) return args;
    try {
      return unpack(this.name, Buffer.from(args as string, 'base64'));
    } catch {
      throw new TransportError(
        `The event ${escapeText(this.label.id)} is set aside: it has unreadable "args". If a newer ` +
          'Node.js wrote it, upgrade and redrive it.',
      );
    }
  }
}
