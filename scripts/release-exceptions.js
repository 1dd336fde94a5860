// The tests of earlier releases that today's build fails on purpose. scripts/test-releases.js
// fails if one of them passes, or fails in another way.
//
// `file` is a spec, whose `test` is a full title, or a tsconfig, whose `test` is `path:line`.
// `reason` gives the wrong result that was corrected, or the later release's rule that stands.
const BOTH = ['aecd32c', 'd960581'];
const SECOND = ['d960581'];
const THIRD = ['f498d15'];

/** The tests that look among the warnings for a message about lost events. */
const WARNED_OF_A_LOSS = [
  [
    BOTH,
    'core/emitting',
    'close drains, ends waits and streams, removes listeners and warns once of later emits',
  ],
  [BOTH, 'nest/startup', 'bounds that memory, and warns once'],
  ...['root', 'deep', 'global'].map((place) => [
    BOTH,
    'nest/shutdown',
    `drains before the first destroy hook and after the last: ${place} module`,
  ]),
  [
    SECOND,
    'nest/warnings',
    'warns of a second bus in "providers", and not of a bus under a token of its own',
  ],
  [SECOND, 'nest/warnings', 'warns once of events held in an app that is never initialised'],
  [
    SECOND,
    'nest/warnings',
    'says so at close if that comes first, and not at all while a slow factory is at work',
  ],
  [
    SECOND,
    'nest/warnings',
    'warns once of an awaited emit in a hybrid app that serves before init()',
  ],
  [
    SECOND,
    'nest/warnings',
    'warns of a method with the decorator of @nestjs/event-emitter, inherited too',
  ],
  [
    SECOND,
    'switching/beside',
    'warns of a leftover import of the old decorator, but not beside the old module',
  ],
];

export const EXCEPTIONS = [
  ...WARNED_OF_A_LOSS.map(([releases, spec, test]) => ({
    releases,
    file: `test/${spec}.spec.ts`,
    test,
    failsWith: /Array \[\]|Exceeded timeout/,
    reason: "It was a warning, which a testing module's logger drops. It is an error now.",
  })),
  {
    releases: ['aecd32c'],
    file: 'test/core/listening.spec.ts',
    test: 'bad arguments 15: [Function anonymous]',
    failsWith: /did not throw/,
    reason: 'on() refused `suppressErrors`. It is an option since d960581, which stands.',
  },
  {
    releases: ['aecd32c'],
    file: 'test/nest/discovery.spec.ts',
    test: 'what cannot work fails at the decorator (1)',
    failsWith: /no option "suppressErrors".*did not throw/s,
    reason: '@OnEvent refused `suppressErrors`. It is an option since d960581, which stands.',
  },
  {
    releases: [...BOTH, ...THIRD],
    file: 'test/nest/startup.spec.ts',
    test: 'in a process of its own a deadlock fails loudly: factory',
    failsWith: /a factory cannot await/,
    reason: 'The message advised a factory to import the emitting module, which cannot help.',
  },
  {
    releases: THIRD,
    file: 'test/nest/flow.spec.ts',
    test: 'shares queues between stacked decorators with equal options, in one instance',
    failsWith: /- +"x viewed",\s+- +"x rated"/,
    reason: 'Stacked decorators lost the order of a key if another option, or its text, differed.',
  },
  {
    releases: THIRD,
    file: 'test/core/flow/queues.spec.ts',
    test: 'an awaited emit from a queued listener needs its AsyncLocalStorage only while such a listener runs',
    failsWith: /Exceeded timeout/,
    reason: 'It waits for an AsyncLocalStorage to be turned off. Queues no longer use one.',
  },
  ...[
    ['is named once, 30 s after it last moved', /has not moved for 30 s/],
    ['leaves no timer once it is empty', /Expected: 1\s+Received: 0/],
  ].map(([title, failsWith]) => ({
    releases: THIRD,
    file: 'test/core/flow/queues.spec.ts',
    test: `a queue that stands still ${title}`,
    failsWith,
    reason: 'Fake timers fired the stall warning for a healthy queue. It runs on real time now.',
  })),
  {
    releases: THIRD,
    file: 'test/core/flow/settings.spec.ts',
    test: 'refuses {"retry":{"attempts":null}}',
    failsWith: /did not throw/,
    reason: '`retry.attempts` refused Infinity. It is allowed now.',
  },
  {
    releases: THIRD,
    file: 'test/core/flow/settings.spec.ts',
    test: 'refuses {"group":"g"}',
    failsWith: /did not throw/,
    reason: '`group` refused `key`. It is allowed now, except with Redis.',
  },
  ...['tsconfig.json', 'tsconfig.loose.json', 'tsconfig.looser.json'].map((project) => ({
    releases: THIRD,
    file: `test/types/merged/${project}`,
    test: 'test/types/merged/flow.ts:56',
    failsWith: /Unused '@ts-expect-error'/,
    reason: '`group` with `key` did not compile. It is allowed now.',
  })),
  {
    releases: THIRD,
    file: 'test/core/crossing/flow.spec.ts',
    test: 'makes each call at the time that the oracle works out, under any flow options',
    failsWith: /- +".*BufferOverflowError/,
    reason:
      'Its oracle expects the losses that were corrected: of a batch behind a busy handler, of an ' +
      "awaited emit to a full batch handler, and of a commit. Today's oracle has the new rules.",
  },
];
