import { expect, it } from '@jest/globals';
import { boot, hooks } from '../support/app.js';

it('names the usual cause where a wait in a hook times out, and not once the app has started', async () => {
  const wait = (bus) => bus.waitFor('late', { timeout: 1 });
  await expect(boot({ providers: [hooks({ onModuleInit: wait })] })).rejects.toThrow(
    /^Timed out .*"late"\. The app is still starting.*later module/,
  );
  await expect(wait((await boot({})).bus)).rejects.toThrow(/"late"\.$/);
});
