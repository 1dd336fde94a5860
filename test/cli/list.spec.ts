import { beforeAll, describe, expect, it } from '@jest/globals';
import { OLD, OPTIONS, project } from './project.js';

const ODD = 'a "b"\n\x1b[31m]) --> <i>';

describe('list on an app that uses @nestjs/event-emitter', () => {
  const app = project({
    'src/names.ts': `
    const billing = { paid: 'spread.paid' };
    export const events = { order: { created: 'nested.created' }, ...billing };
    export const Fixed = { A: 'fixed.a' } as const;
    export const Frozen = Object.freeze({ A: 'frozen.a' });
    export enum Kind { A = 'enum.a' }
    export class Changed {
      static FIELD = 'static.field';
      static get title() { return 'static.getter'; }
      static getName(): string { return 'static.method'; }
      readonly type: string = 'instance.field';
    }
    export const PREFIX = 'prefix';
    export const TICK = Symbol('tick');
    export default 'default.export';
    export let mutable = 'mutable';
    export class Base { readonly type: string = 'base'; }
    export class Derived extends Base { override readonly type = 'derived'; }
    `,
    'src/barrel.ts': `export { events as all } from './names.js';`,
    'src/emits.ts': `${OLD}
    import { all } from './barrel.js';
    import first, * as names from './names.js';
    import { Base, Changed, Fixed, Frozen, Kind, mutable, PREFIX, TICK } from './names.js';

    export abstract class Port { abstract send(name: string, ...args: unknown[]): void; }

    export class Publisher implements Port {
      constructor(private readonly emitter: EventEmitter2) {}
      send(name: string, ...args: unknown[]) { this.emitter.emit(name, ...args); }
      dispatch(event: { type: string }) { this.emitter.emit(event.type, event); }
      byClass(event: object) { this.emitter.emit(event.constructor.name, event); }
    }

    export class Orders {
      constructor(private readonly bus: EventEmitter2, private port: Port, private publisher: Publisher) {}
      create(id: string, base: Base, socket: { emit(name: string): void }) {
        const { created } = all.order;
        this.bus.emit(created, { id });
        this.bus?.emit(names.events['paid'], id, 1);
        void this.bus.emitAsync(id ? Fixed.A : Frozen.A);
        this.bus.emit(Kind.A);
        this.bus.emit(Changed.FIELD);
        this.bus.emit(Changed.title);
        this.bus.emit(Changed.getName());
        this.bus.emit(Changed.name);
        this.bus.emit(\`\${PREFIX}.\` + 'joined');
        this.bus.emit(['in', 'segments']);
        this.bus.emit(TICK);
        this.bus.emit(first);
        this.port.send('through.port', 7);
        this.publisher.dispatch(new Changed());
        this.publisher.byClass(new Base());
        socket.emit('not.ours');
        this.bus.emit(mutable);
        this.bus.emit(base.type);
        this.port.send(\`order.\${id}\`);
      }
    }

    export function notify(emitter: EventEmitter2) { emitter.emit(${JSON.stringify(ODD)}); }
    `,
    'src/handlers.ts': `
    import { applyDecorators } from '@nestjs/common';
    import * as ee from '@nestjs/event-emitter';
    import { OnEvent as On } from '@nestjs/event-emitter';

    const OnKind = (kind: string) => applyDecorators(On(\`enum.\${kind}\`));
    const OnPaid = On('spread.paid');
    function OnFixed(): MethodDecorator {
      return (target, key, descriptor) => void ee.OnEvent('fixed.a')(target, key, descriptor);
    }

    export class Mail {
      @On('nested.created') created() {}
      @ee.OnEvent('static.*') statics() {}
      @OnKind('a') kind() {}
      @OnPaid paid() {}
      @OnFixed() fixed() {}
      @On('nobody.*') nobody(payload: { why: string }) {}
    }
    `,
  });
  let listing;
  const event = (name) => listing.events.find((each) => each.name === name);
  const place = ({ file, line }) => `${file}:${line}`;
  beforeAll(async () => {
    listing = await app.json('list');
  });

  it('resolves event names from constants, enums, class members, templates and wrappers', () => {
    const emitted = listing.events.filter(({ emitters }) => emitters.length === 1);
    expect(emitted.map(({ name }) => name)).toEqual([
      ...[
        'Base',
        'Changed',
        'Symbol(tick)',
        ODD,
        'default.export',
        'enum.a',
        'fixed.a',
        'frozen.a',
      ],
      ...['in.segments', 'instance.field', 'nested.created', 'prefix.joined', 'spread.paid'],
      ...['static.field', 'static.getter', 'static.method', 'through.port'],
    ]);
  });

  it('lists a mutable variable, an overridden field and a partly known name as unresolved', () => {
    expect(listing.unresolved.map(place)).toEqual(
      ['emit(mutable)', 'base.type', 'order.${id}'].map((code) =>
        app.placeOf('src/emits.ts', code),
      ),
    );
  });

  it("shows an event's payload type and the file, line and method of each emit and handler", () => {
    expect(event('nested.created')).toEqual({
      name: 'nested.created',
      payload: '{ id: string; }',
      emitters: [{ file: 'src/emits.ts', line: 20, owner: 'Orders.create' }],
      handlers: [{ file: 'src/handlers.ts', line: 12, owner: 'Mail.created' }],
    });
    expect(event(ODD).emitters[0].owner).toBe('notify');
    expect(event('spread.paid').payload).toBe('[string, number]');
    expect(event('enum.a').payload).toBe('void');
    expect(event('through.port').payload).toBe('number');
    expect(event('nobody.*').payload).toBe('{ why: string; }');
  });

  it('attributes an event to the methods that use it through a pattern, custom decorator or wrapper', () => {
    const owners = (name) =>
      event(name)
        .handlers.map(({ owner }) => owner)
        .join();
    expect(owners('static.getter')).toBe('Mail.statics');
    expect(owners('enum.a')).toBe('Mail.kind');
    expect(owners('spread.paid')).toBe('Mail.paid');
    expect(owners('fixed.a')).toBe('Mail.fixed');
    expect(event('through.port').emitters[0].owner).toBe('Orders.create');
  });

  it('lists only the events that match a selector argument', async () => {
    const { code, out } = await app.cli('list', 'nested.*');
    expect(code).toBe(0);
    expect(out.split('\n\n')[0]).toBe(
      '"nested.created": { id: string; }\n' +
        '  emitted by Orders.create  src/emits.ts:20\n' +
        '  handled by Mail.created  src/handlers.ts:12',
    );
    expect(out).toContain('1 event, 3 unresolved.');
  });

  it('escapes special characters of event names in text and Mermaid output', async () => {
    const [plain, drawn] = await Promise.all([app.cli('list'), app.cli('list', '--mermaid')]);
    expect(plain.out).toContain(JSON.stringify(ODD));
    const [head, ...lines] = drawn.out.trimEnd().split('\n  ');
    expect(head).toBe('flowchart LR');
    for (const line of lines) expect(line).toMatch(/^(\w+\(?\["[\w.#;-]+"\]\)?|\w+ --> \w+)$/);
    const id = (label) => lines.find((line) => line.includes(`"${label}"`)).match(/\w+/)[0];
    expect(lines).toContain(`${id('nested.created')} --> ${id('Mail.created')}`);
  });
});

it('list finds the declared events, emits, handlers and waits of an app on nestjs-typed-events', async () => {
  const { events, unresolved } = await project({
    'a.ts': `
    import { decoratorsFor, OnEvent, TypedEventBus } from 'nestjs-typed-events';
    declare module 'nestjs-typed-events' {
      interface AppEvents { a: { id: string }; b: void; unused: number }
    }
    const { OnEvent: OnAudit } = decoratorsFor<{ audit: void }>('audit');
    export class A {
      constructor(private readonly bus: TypedEventBus) {}
      async send() {
        await this.bus.publishWith({ id: '1' }, 'a', { id: '' });
        this.bus.event('b').emit();
        this.bus.event('a').on(() => {});
        await this.bus.listenOnly().waitFor('b');
      }
      @OnEvent(['a', 'b']) either() {}
      @OnAudit('audit') audit() {}
    }
    `,
  }).json('list');
  expect(unresolved).toEqual([]);
  expect(
    events.map(({ name, payload, emitters, handlers }) => ({
      name,
      payload,
      emitLines: emitters.map(({ line }) => line),
      handlerLines: handlers.map(({ line }) => line),
    })),
  ).toEqual([
    { name: 'a', payload: '{ id: string; }', emitLines: [9], handlerLines: [11, 14] },
    { name: 'audit', payload: 'unknown', emitLines: [], handlerLines: [15] },
    { name: 'b', payload: 'void', emitLines: [10], handlerLines: [12, 14] },
    { name: 'unused', payload: 'number', emitLines: [], handlerLines: [] },
  ]);
});

it('list reads unbuilt project references, each with its own path aliases', async () => {
  const config = (more, references = []) =>
    JSON.stringify({ compilerOptions: { ...OPTIONS, composite: true, ...more }, references });
  const { events } = await project({
    'tsconfig.json': JSON.stringify({ files: [], references: [{ path: 'api' }, { path: 'lib' }] }),
    'api/tsconfig.json': config({ paths: { '@lib/*': ['../lib/*'] } }, [{ path: '../lib' }]),
    'api/a.ts': `${OLD}
    import { NAME } from '@lib/index.js';
    export class A { @OnEvent(NAME) on() {} }`,
    'api/b.ts': 'export {};',
    'api/c.ts': 'export {};',
    'lib/tsconfig.json': config({ paths: { '~names': ['./names.ts'] } }),
    'lib/index.ts': `${OLD}
    import { names } from '~names';
    export const NAME = names.a;
    export const send = (emitter: EventEmitter2) => emitter.emit(names.a);`,
    'lib/names.ts': `export const names = { a: 'shared' };`,
  }).json('list');
  expect(events).toMatchObject([
    { name: 'shared', emitters: [{ file: 'lib/index.ts' }], handlers: [{ file: 'api/a.ts' }] },
  ]);
});

it('list treats `this.name` and a reassigned property as unresolved names', async () => {
  const { events, unresolved } = await project({
    'a.ts': `${OLD}
    const names = { a: 'before' };
    names.a = 'after';
    export abstract class Base {
      abstract name: string;
      send(emitter: EventEmitter2) {
        emitter.emit(\`\${this.name}.created\`);
        emitter.emit(names.a);
        emitter['emit']('by.key');
      }
    }`,
  }).json('list');
  expect(events.map(({ name }) => name)).toEqual(['by.key']);
  expect(unresolved).toHaveLength(2);
});
