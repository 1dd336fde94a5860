// Event names that are only known by their type, or cannot be read at all.
import { beforeAll, describe, expect, it } from '@jest/globals';
import { appOf, OLD, project, switched } from './project.js';

/** Runs `check` and `list` once on an app, for all the tests of the enclosing `describe`. */
function analysed(source: string) {
  const app = project({ 'a.ts': source });
  let findings, listing;
  beforeAll(async () => {
    [{ findings }, listing] = await Promise.all([app.json('check'), app.json('list')]);
  });
  const isAt = (code) => (each) => `${each.file}:${each.line}` === app.placeOf('a.ts', code);
  return {
    /** The messages of a rule on the line that contains `code`. */
    messages: (rule, code) =>
      findings
        .filter((finding) => finding.rule === rule)
        .filter(isAt(code))
        .map(({ message }) => message),
    event: (name) => listing.events.find((each) => each.name === name),
    isUnresolved: (code) => listing.unresolved.some(isAt(code)),
    isCertain: (code) => findings.find(isAt(code)).certain,
  };
}

describe('a name of a union or enum type', () => {
  const { messages, event, isUnresolved, isCertain } = analysed(`${OLD}
    enum Topic { Visited = 'visited', Due = 'due', Lost = 'lost' }
    declare function read<T>(): T;
    export class A {
      constructor(private readonly events: EventEmitter2) {}
      run(ok: boolean) {
        this.events.emit(read<Topic>(), { path: '' });
        this.events.emit(Topic.Due, { isbn: '' });
        this.events.emit(\`job.\${read<'done' | 'failed'>()}\`, { id: 1 });
        this.events.emit(read<string>() as 'cast.a' | 'cast.b', {});
        this.events.emit(read<'both.a' | 'both.b'>(), {});
        this.events.emit(ok ? 'won' : 'drawn', ok ? { prize: 1 } : { score: 1 });
        const guarded = read<'guarded.a' | 'guarded.b'>();
        if (guarded === 'guarded.a') this.events.emit(guarded, {});
        this.events.on(read<Topic>(), (visit: { path: string }) => visit.path);
      }
      @OnEvent(Topic.Due) due(loan: { isbn: string }) {}
      @OnEvent(Topic.Lost) lost(loan: { isbn: string }) {}
      @OnEvent('job.failed') failed(job: { error: string }) {}
      @OnEvent('cast.a') cast(value: { id: string }) {}
      @OnEvent('won') won(game: { prize: number }) {}
      @OnEvent('both.*') both(value: { id: string }) {}
      @OnEvent('guarded.a') guardedA(value: { id: string }) {}
      @OnEvent('*.other') other() {}
    }`);

  it.each(['due(', 'lost(', 'failed(', 'cast(', 'won(', 'events.on('])(
    'check reports no payload-mismatch that depends on the member, at %s',
    (code) => expect(messages('payload-mismatch', code)).toEqual([]),
  );

  it.each(['lost(', 'failed(', 'cast('])('check counts each member as emitted, at %s', (code) =>
    expect(messages('never-emitted', code)).toEqual([]),
  );

  it("check reports a payload that fits no member's handler", () =>
    expect(messages('payload-mismatch', 'both(')).toHaveLength(1));

  it('check compares the payload of a name that a type guard has narrowed', () =>
    expect(messages('payload-mismatch', 'guardedA(')).toHaveLength(1));

  it('check stays certain about a handler that matches no member', () =>
    expect(isCertain('other(')).toBe(true));

  it('list shows the emit as unresolved', () =>
    expect(isUnresolved('emit(read<Topic>')).toBe(true));

  it("list leaves the emit's payload out of a member's type", () =>
    expect(event('due').payload).toBe('{ isbn: string; }'));
});

describe('a name that is the tag of a discriminated union', () => {
  const { messages, event } = analysed(`${OLD}
    interface Paid<T> { topic: \`\${T & string}.paid\`; total: number; data: { total: number } }
    interface Sent<T> { topic: \`\${T & string}.sent\`; to: string; data: { to: string } }
    type Either<T> = Paid<T> | Sent<T>;
    declare function read<T>(): T;
    export class A {
      constructor(private readonly events: EventEmitter2) {}
      whole(event: Either<'whole'>) { this.events.emit(event.topic, event); }
      parts({ topic, data }: Either<'parts'>) { this.events.emit(topic, data); }
      generic<E extends Either<'generic'>>(event: E) { this.events.emit(\`x.\${event.topic}\`, event); }
      rest({ topic, ...rest }: Either<'rest'>) { this.events.emit(topic, rest); }
      narrow(event: Either<'narrow'>) { this.events.emit(event.topic, event.data); }
      send(name: string, payload: unknown) { this.events.emit(name, payload); }
      run() {
        for (const event of read<Either<'loop'>[]>()) this.send(event.topic, event.data);
        this.narrow(read<Paid<'narrow'>>());
      }
      @OnEvent('whole.paid') wholePaid(event: { total: number }) {}
      @OnEvent('whole.sent') wholeSent(event: { total: number }) {}
      @OnEvent('parts.paid') partsPaid(event: { total: number }) {}
      @OnEvent('parts.sent') partsSent(event: { total: number }) {}
      @OnEvent('x.generic.paid') genericPaid(event: { total: number }) {}
      @OnEvent('x.generic.sent') genericSent(event: { total: number }) {}
      @OnEvent('loop.paid') loopPaid(event: { total: number }) {}
      @OnEvent('loop.sent') loopSent(event: { total: number }) {}
      @OnEvent('rest.paid') restPaid(event: { total: number }) {}
      @OnEvent('narrow.paid') narrowPaid(event: { total: number }) {}
      @OnEvent('narrow.sent') narrowSent() {}
    }`);

  it.each(['whole', 'parts', 'generic', 'loop', 'rest', 'narrow'])(
    "check accepts a handler of the name's own payload, in the form %s",
    (form) => expect(messages('payload-mismatch', `${form}Paid(`)).toEqual([]),
  );

  it.each(['whole', 'parts', 'generic', 'loop'])(
    "check reports a handler of another member's payload, in the form %s",
    (form) =>
      expect(messages('payload-mismatch', `${form}Sent(`)).toEqual([
        expect.stringContaining('payload.total is missing'),
      ]),
  );

  it("check reports a member that a wrapper's callers never pass", () =>
    expect(messages('never-emitted', 'narrowSent(')).toHaveLength(1));

  it('list shows each name with its own payload', () =>
    expect(event('parts.sent').payload).toBe('{ to: string; }'));
});

it('migrate types the events that an emit with a union name may send', async () => {
  const { app, report } = await switched({
    ...appOf({ './a.js': 'A' }),
    'src/a.ts': `${OLD}
    export enum Topic { Visited = 'visited', Due = 'due' }
    export interface Paid { topic: 'paid'; total: number }
    export interface Sent { topic: 'sent'; to: string }
    const read = <T>(value: unknown): T => JSON.parse(JSON.stringify(value));
    @Injectable()
    export class A {
      constructor(private readonly events: EventEmitter2) {}
      run() {
        this.events.emit(read<Topic>('visited'), { path: '/' });
        this.events.emit(Topic.Due, { isbn: '1' });
        const event = read<Paid | Sent>({ topic: 'paid', total: 1 });
        this.events.emit(event.topic, event);
      }
      @OnEvent(Topic.Due) due(loan: { isbn: string }) { console.log(loan.isbn); }
      @OnEvent('paid') paid(event: Paid) { console.log(event.total); }
    }`,
  });
  expect(report).not.toContain('declared loosely');
  expect(app.read('src/app.events.ts')).toMatch(
    /due'?: \{ isbn: string \}.*paid'?: Paid.*sent'?: Sent/s,
  );
});

describe('an emit whose name cannot be read', () => {
  const relay = (comment = '', member = '') => ({
    'a.ts': `${OLD}
    export class A {
      constructor(private readonly events: EventEmitter2) {
        ${comment}
        events.on('wire', (letter: { to: string }) => events.emit(letter.to));
        events.emit('wire', { to: 'room.lit' });
      }
      @OnEvent('room.lit') lit() {}
      @OnEvent('hall.*') hall() {}
      ${member}
    }
    @Module({ providers: [A] })
    export class Root {}`,
    'a.spec.ts': `${OLD}
    new EventEmitter2().emit(process.argv[2]);`,
  });

  it('check lists never-emitted results under one note that names the emit, and exits with 0', async () => {
    const { code, out } = await project(relay()).cli('check');
    expect(code).toBe(0);
    expect(out).toMatch(
      /^The results below are uncertain.*: A\.constructor \(a\.ts:6\)\.\n.*\n {2}a\.ts:9 .*\n {2}a\.ts:10 .*\n\n0 findings in 3 events\. 2 uncertain results\.\n$/,
    );
  });

  it('check --json marks only the never-emitted results as uncertain', async () => {
    const app = project(relay('', `@OnEvent('wire') wire(letter: { from: string }) {}`));
    const { code, out } = await app.cli('check', '--json');
    expect(code).toBe(1);
    expect(JSON.parse(out)).toMatchObject({
      findings: [
        { rule: 'never-emitted', certain: false },
        { rule: 'never-emitted', certain: false },
        { rule: 'payload-mismatch', certain: true },
      ],
      unreadableEmits: [{ file: 'a.ts', line: 6, owner: 'A.constructor' }],
    });
  });

  it('check does not advise deleting a handler that the emit may reach', async () => {
    const { out } = await project(relay()).cli('check');
    expect(out).toContain('A.lit handles "room.lit", which no emit with a readable name sends.\n');
  });

  it('check is certain again if the emit has an ignore comment', async () => {
    const { code, out } = await project(relay('// typed-events-ignore never-emitted')).cli('check');
    expect(code).toBe(1);
    expect(out).toMatch(/\n2 findings in 3 events\.\n$/);
  });
});

describe("an emitter's subclass", () => {
  const { event } = analysed(`${OLD}
    import { TypedEventBus } from 'nestjs-typed-events';
    class Broker extends EventEmitter2 {
      publish(channel: string) {}
      observe(metric: string) {}
      emitEach(name: string) { this.emit(\`each.\${name}\`); }
      override emit(name: string) { return super.emit(name); }
    }
    class Bus extends TypedEventBus { many(label: string) {} }
    export function run(broker: Broker, bus: Bus) {
      broker.publish('channel');
      broker.observe('metric');
      broker.emitEach('wrapped');
      broker.emit('overridden');
      bus.many('label');
      bus.publish('inherited');
    }`);

  it.each(['channel', 'metric', 'wrapped', 'label'])(
    "list shows no event for the argument %s of the subclass's own method",
    (name) => expect(event(name)).toBeUndefined(),
  );

  it.each(['each.wrapped', 'overridden', 'inherited'])('list shows the emit of %s', (name) =>
    expect(event(name).emitters).toHaveLength(1),
  );
});

describe('a payload that may lack a value', () => {
  const { messages } = analysed(`${OLD}
    export class A {
      constructor(private readonly events: EventEmitter2) {}
      withDefault(name: string, payload = { seat: '' }) { this.events.emit(name, payload); }
      withRecord(name: string, payload: Record<string, unknown>) { this.events.emit(name, { ...payload, at: 1 }); }
      withGeneric<T>(name: string, payload: T) { this.events.emit(name, { ...payload, at: 1 }); }
      withField(name: string, seat?: string) { this.events.emit(name, { seat }); }
      run(seat: string | undefined, row: string | null, ticket: { seat?: string }) {
        this.events.emit('maybe', { seat });
        this.events.emit('nullable', { seat: row });
        this.events.emit('optional', ticket);
        this.events.emit('written', { seat: null });
        this.withDefault('default');
        this.withRecord('record', { seat: '' });
        this.withGeneric('generic', { seat: '' });
        this.withField('field', '');
      }
      ${'maybe nullable optional written default record generic field'
        .split(' ')
        .map((name) => `@OnEvent('${name}') ${name}Handler(ticket: { seat: string }) {}`)
        .join('\n      ')}
    }`);

  it.each([
    ['maybe', 'may be undefined'],
    ['nullable', 'may be null'],
    ['optional', 'may be undefined'],
    ['written', 'is null'],
  ])('check says that the %s value %s', (name, fault) =>
    expect(messages('payload-mismatch', `${name}Handler`)).toEqual([
      expect.stringContaining(`payload.seat ${fault}.`),
    ]),
  );

  it.each(['default', 'record', 'generic', 'field'])(
    'check accepts a value that a wrapper supplies through a %s',
    (name) => expect(messages('payload-mismatch', `${name}Handler`)).toEqual([]),
  );
});
