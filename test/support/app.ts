import { afterEach } from '@jest/globals';
import { Module, type ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import { TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';

const open: { close(): Promise<unknown> }[] = [];

afterEach(async () => {
  for (const app of open.splice(0)) await app.close();
});

export function closedAfterTest<App extends { close(): Promise<unknown> }>(app: App) {
  open.push(app);
  return app;
}

export function moduleOf(metadata: ModuleMetadata, name = 'FeatureModule') {
  const type = { [name]: class {} }[name];
  Module(metadata)(type);
  return type;
}

/** A Nest logger that keeps what the library writes. */
export function keptLogs() {
  const logs = {
    log: [] as string[],
    warn: [] as string[],
    error: [] as string[],
    debug: [] as string[],
  };
  const logger: any = {};
  for (const [level, lines] of Object.entries(logs)) {
    logger[level] = (message: string, ...rest: unknown[]) =>
      rest.at(-1) === 'TypedEvents' && lines.push(message);
  }
  return { logs, logger };
}

/** Adds the events module, unless `options` is null. */
function withEvents(metadata: ModuleMetadata, options: object | null) {
  const events = options ? [TypedEventsModule.forRoot(options)] : [];
  return { ...metadata, imports: [...(metadata.imports ?? []), ...events] };
}

/** A started standalone app. */
export async function boot(metadata: ModuleMetadata, options: object | null = {}) {
  const { logs, logger } = keptLogs();
  const root = moduleOf(withEvents(metadata, options), 'AppModule');
  const app = closedAfterTest(
    await NestFactory.createApplicationContext(root, { logger, abortOnError: false }),
  );
  return {
    app,
    logs,
    get bus(): TypedEventBus {
      return app.get(TypedEventBus);
    },
  };
}

/** An HTTP app that is not listening yet. */
export async function httpApp(metadata: ModuleMetadata, options: object | null = {}, adapter?) {
  const { logs, logger } = keptLogs();
  const root = moduleOf(withEvents(metadata, options), 'AppModule');
  const settings = { logger, abortOnError: false };
  const app = closedAfterTest(
    await (adapter
      ? NestFactory.create(root, adapter, settings)
      : NestFactory.create(root, settings)),
  );
  return { app, logs, bus: options === null ? undefined : app.get(TypedEventBus) };
}

export function testingModule(metadata: ModuleMetadata, options: object = {}) {
  return Test.createTestingModule(withEvents(metadata, options)).setLogger(keptLogs().logger);
}

/** A compiled testing module, and what the library logs in it. */
export async function compiled(metadata: ModuleMetadata, options: object = {}) {
  const { logs, logger } = keptLogs();
  const module = closedAfterTest(
    await testingModule(metadata, options).setLogger(logger).compile(),
  );
  return { module, logs, bus: module.get<TypedEventBus>(TypedEventBus) };
}

/** A provider with the given lifecycle hooks, each of which gets the bus. */
export function hooks(methods) {
  const bind = (bus) =>
    Object.fromEntries(Object.entries<any>(methods).map(([name, call]) => [name, () => call(bus)]));
  return { provide: Symbol('hooks'), useFactory: bind, inject: [TypedEventBus] };
}
