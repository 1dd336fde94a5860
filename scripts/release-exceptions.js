// The tests of earlier releases that today's build fails on purpose. scripts/test-releases.js
// fails if one of them passes, or fails in another way.
//
// `file` is a spec, whose `test` is a full title, or a tsconfig, whose `test` is `path:line`.
// `reason` gives the wrong result that was corrected, or the later release's rule that stands.
const BOTH = ['aecd32c', 'd960581'];
const LAST = ['d960581'];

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
    LAST,
    'nest/warnings',
    'warns of a second bus in "providers", and not of a bus under a token of its own',
  ],
  [LAST, 'nest/warnings', 'warns once of events held in an app that is never initialised'],
  [
    LAST,
    'nest/warnings',
    'says so at close if that comes first, and not at all while a slow factory is at work',
  ],
  [
    LAST,
    'nest/warnings',
    'warns once of an awaited emit in a hybrid app that serves before init()',
  ],
  [
    LAST,
    'nest/warnings',
    'warns of a method with the decorator of @nestjs/event-emitter, inherited too',
  ],
  [
    LAST,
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
];
