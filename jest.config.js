export default {
  testMatch: ['<rootDir>/test/**/*.spec.ts', '<rootDir>/sample/**/*.e2e-spec.ts'],
  modulePathIgnorePatterns: ['<rootDir>/dist', '<rootDir>/build', '<rootDir>/test/package'],
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': ['ts-jest', { useESM: true }] },
  moduleNameMapper: {
    '^nestjs-typed-events$': '<rootDir>/lib/nest/index.ts',
    '^nestjs-typed-events/(\\w+)$': '<rootDir>/lib/$1/index.ts',
    '^(\\.{1,2}/.*)\\.js$': '$1',
  },
  resolver: '<rootDir>/test/support/resolver.cjs',
  globalTeardown: '<rootDir>/test/support/require-servers.js',
  // Jest leaves one core free, which on a small machine is half of them.
  maxWorkers: '100%',
  testTimeout: 30_000,
};
