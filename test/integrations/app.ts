import { Controller, Get, Module, Param } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TypedEventBus } from 'nestjs-typed-events';

/** A listening app in which GET /run/<name> calls the function of that name with the injected bus. */
export async function serve(metadata, routes = {}, options = {}) {
  @Controller('run')
  class Api {
    constructor(readonly bus: TypedEventBus) {}
    @Get(':route') run(@Param('route') route: string) {
      return routes[route](this.bus);
    }
  }
  @Module({ ...metadata, controllers: [Api, ...(metadata.controllers ?? [])] })
  class AppModule {}
  const app = await NestFactory.create(AppModule, {
    logger: false,
    abortOnError: false,
    ...options,
  });
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  return {
    app,
    url,
    bus: app.get(TypedEventBus),
    get: (route, headers = {}) => fetch(`${url}/run/${route}`, { headers }),
  };
}
