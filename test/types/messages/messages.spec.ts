import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { beforeAll, expect, it } from '@jest/globals';

const FOLDER = 'test/types/messages';
const source = readFileSync(`${FOLDER}/mistakes.ts`, 'utf8').split('\n');
let errors: { code: string; message: string }[];

beforeAll(() => {
  const { stdout } = spawnSync(
    process.execPath,
    ['node_modules/typescript/bin/tsc', '-p', FOLDER],
    { encoding: 'utf8' },
  );
  errors = [...stdout.matchAll(/^\S+\((\d+),\d+\): error TS\d+: (.*(?:\n .*)*)/gm)].map(
    ([, line, message]) => ({ code: source[Number(line) - 1], message }),
  );
});

it.each([
  [`emit('order.craeted'`, /"order.craeted".*AppEvents/],
  [`on('order.craeted'`, /"order.craeted".*AppEvents/],
  [`waitFor('order.craeted'`, /"order.craeted".*AppEvents/],
  [`misspelt(`, /"order.craeted".*AppEvents/],
  [`'ordr.*'`, /NoEventMatches<"ordr.\*">/],
  [`'an order'`, /parameter of type 'Order'/],
  [`id: 1`, /'number' is not assignable to type 'string'/],
  [`emit('order.created');`, /Expected 2 arguments/],
  [`(id: string) => id`, /"order.created".*'Order' is not assignable/s],
  [`totl`, /Did you mean to write 'total'/],
  [`wrong(`, /HandlerMustBe<"order.created", \(payload: Order\) =>/],
  [`emit('order.craeted'`, /didYouMean: "order.created"/],
  [`misspelt(`, /didYouMean: "order.created"/],
  [`once('ordr.paid'`, /didYouMean: "order.paid"/],
  [`{ id: 'a' }`, /Property 'total' is missing/],
  [`field(`, /^(?!.*'string' is not).*field: "total"/s],
  [`async: true`, /Use defer: true/],
  [`rejectionEvents`, /Use rejectOn/],
  [`prependListener`, /Use priority: 1/],
  [`wildcard`, /patterns always work/],
  [`emit(new OrderCreated`, /NameTheEvent<.*emit\('order.created', new OrderCreated\(\)\)/],
  [`on(OrderCreated`, /NameTheEvent</],
  [`byClass(`, /NameTheEvent<.*@OnEvent\('order.created'\)/],
  [`promisify: true`, /Use defer: 'task'/],
  [`noOption(`, /Add \{ envelope: true \}/],
  [`many(`, /Add \{ envelope: true \}/],
  [`noMap(`, /EventEnvelope<AppEvents, 'the.name'>/],
  [`neither(`, /EventEnvelope<AppEvents, 'the.name'>/],
  [`'order.cancelled'`, /NotAnEventOf<AppEvents, unknown>/],
  [`'invoice.sent'`, /NotAnEventOf<AppEvents, unknown>/],
  [`'roder.created'`, /didYouMean: "order.created";/],
  [`extra(`, /HandlerMustBe<"db.ready", \(\) =>/],
])(
  'the mistaken line containing "%s" gets one short compiler error that names the event or the expected type',
  (code, expected) => {
    const messages = errors
      .filter((error) => error.code.includes(code))
      .map(({ message }) => message);
    expect(messages).toEqual([expect.stringMatching(expected)]);
    expect(messages[0].split('\n').length).toBeLessThanOrEqual(3);
    expect(messages[0].length).toBeLessThan(280);
  },
);

it('a misspelt event name in a list gets one compiler error that suggests the correct name', () => {
  expect(
    errors.filter(({ code }) => code.includes('shiped')).map(({ message }) => message),
  ).toEqual([expect.stringContaining(`Did you mean '"order.shipped"'`)]);
});
