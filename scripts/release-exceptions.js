// The tests of earlier releases that today's build fails on purpose. scripts/test-releases.js
// fails if one of them passes, or fails in another way.
//
// `file` is a spec, whose `test` is a full title, or a tsconfig, whose `test` is `path:line`.
// `reason` gives the wrong result that was corrected, or the later release's rule that stands.
export const EXCEPTIONS = [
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
