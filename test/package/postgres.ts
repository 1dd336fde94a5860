// Uses the postgres entry without a server. Prints the name of the error that a failed connection causes.
import { TypedEventBus } from 'nestjs-typed-events/core';
import { postgresOutbox, type PostgresOutboxOptions } from 'nestjs-typed-events/postgres';

async function main() {
  // pg calls `stream` for the socket of each connection.
  const stream = (): never => {
    throw new Error('There is no server');
  };
  const options: PostgresOutboxOptions = { connection: { stream }, timeout: 100 };
  const bus = new TypedEventBus({ transport: postgresOutbox(options), onError() {} });
  await bus.ready().catch((error: Error) => console.log(error.name));
  await bus.close();
}

void main();
