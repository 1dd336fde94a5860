// Without forRoot(), none of this library's hooks run. The only sign of that mistake is that Nest's
// injector builds a bus in a process that has @OnEvent handlers and has never called forRoot().
import { observeOptionlessBuses } from '../../core/internal.js';
import { AppLog } from '../common/app-log.js';
import { isInjectorOfRealApp } from '../common/nest-internals.js';

const MISSING_MODULE =
  'A module lists TypedEventBus in its "providers", but nothing imports TypedEventsModule.forRoot(), so ' +
  'no @OnEvent handler will ever run. Remove it from "providers", and import forRoot() in the root module.';

let isModuleRegistered = false;

export function noteHandlerDeclared(): void {
  if (isModuleRegistered) return;
  observeOptionlessBuses(({ caller }) => {
    if (isInjectorOfRealApp(caller)) new AppLog().error(MISSING_MODULE);
  });
}

export function noteModuleRegistered(): void {
  isModuleRegistered = true;
  observeOptionlessBuses(undefined);
}
