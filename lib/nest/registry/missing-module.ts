// Logs an error when an app lists `TypedEventBus` as a provider instead of importing `forRoot()`.
// None of this library's hooks run in such an app, so the mistake is detected when Nest's injector
// constructs a bus in a process that has `@OnEvent` handlers but never called `forRoot()`.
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
