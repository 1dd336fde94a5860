import { expect, it } from '@jest/globals';
import { boot, hooks } from '../support/app.js';

const wait = (bus) => bus.waitFor('late', { timeout: 1 });

it('a waitFor() timeout in onModuleInit suggests that a later module emits the event', async () => {
  await expect(boot({ providers: [hooks({ onModuleInit: wait })] })).rejects.toThrow(
    /^Timed out .*"late"\. The app is still starting.*later module/,
  );
});

it('a waitFor() timeout after startup has no startup hint', async () => {
  const { bus } = await boot({});
  await expect(wait(bus)).rejects.toThrow(/"late"\.$/);
});
