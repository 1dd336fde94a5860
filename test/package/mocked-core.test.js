// Runs in a CommonJS project, where Jest can replace one entry point of the package.
/* global expect, it, jest */
jest.mock('nestjs-typed-events/core', () => ({
  ...jest.requireActual('nestjs-typed-events/core'),
  waitForEvent: () => 'mocked',
}));

it('applies a mock of the core entry point to the main entry point too', () => {
  expect(jest.requireActual('nestjs-typed-events').waitForEvent()).toBe('mocked');
});
