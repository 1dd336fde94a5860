// The methods with which an operator inspects and repairs a transport, and the checks of their
// arguments.
import { InvalidArgumentError } from '../core/index.js';
import {
  check,
  checkOptions,
  COUNT,
  isObject,
  quoteAll,
  TEXT,
  type ValidationRule,
  type ValidationRules,
} from '../core/shared.js';
import type { DeadLetter, DeadLetterQuery } from './dead-letters.js';
import type { OpenSessions } from './open-sessions.js';

/** The backlog of one group. */
export interface GroupStatus {
  readonly group: string;
  readonly selectors: string[];
  /**
   * The number of events that the group has not started yet. With Redis, this number includes the
   * stream entries that the group does not listen to.
   */
  readonly behind: number;
  /** The number of events that are running or waiting for a retry. */
  readonly pending: number;
  /** The age in ms of the oldest event that the group still needs, or 0 if there is none. */
  readonly oldestAge: number;
}

export interface TransportStatus {
  /**
   * With Redis, the number of entries in the stream. With PostgreSQL, the number of delayed events
   * plus the unhandled events of all groups.
   */
  readonly length: number;
  readonly deadLetters: number;
  readonly groups: GroupStatus[];
}

export interface Retirement {
  group: string;
  /** Removes only this event name or pattern from the group, instead of the whole group. */
  selector?: string | undefined;
  /** The bus's name. Default: the name of the bus that uses the transport, or else `'default'`. */
  bus?: string | undefined;
}

/** These methods work without a running bus, so a script can call them. */
export interface TransportOperations {
  /** Lists dead letters, oldest first. */
  deadLetters(query?: DeadLetterQuery): Promise<DeadLetter[]>;
  /**
   * Redelivers each dead letter only to the group whose handler failed. Resolves with the number
   * redelivered. If `retire()` has removed a group, its dead letters are left in place.
   */
  redrive(query?: DeadLetterQuery): Promise<number>;
  /** Deletes dead letters permanently, and resolves with the number deleted. `{}` selects all. */
  discard(query: DeadLetterQuery): Promise<number>;
  /**
   * Reports the number of stored events and each group's backlog. Also serves as a health check: rejects in
   * bounded time if the server is unreachable or read-only, or if the bus that uses this transport
   * cannot publish or read.
   */
  status(query?: { bus?: string | undefined }): Promise<TransportStatus>;
  /**
   * Removes a group, or only one of its selectors (event names or patterns), along with
   * the backlog and retries. Resolves with the number of selectors removed. Dead letters are kept.
   * An instance that still has handlers for the group recreates the group.
   */
  retire(which: Retirement): Promise<number>;
}

/** How one transport carries out the operations, on a connection of the type `Connection`. */
export interface OperationsBackend<Connection> {
  /** Matches a well-formed id of a dead letter. */
  readonly idPattern: RegExp;
  readonly sessions: OpenSessions;
  /**
   * Runs `action` on a connection for the bus.
   *
   * @param method The method that the operator called, for error messages.
   */
  withConnection<Result>(
    bus: string,
    method: string,
    action: (connection: Connection) => Promise<Result>,
  ): Promise<Result>;
  list(connection: Connection, query: DeadLetterQuery): Promise<DeadLetter[]>;
  redrive(connection: Connection, query: DeadLetterQuery): Promise<number>;
  discard(connection: Connection, query: DeadLetterQuery): Promise<number>;
  status(connection: Connection): Promise<TransportStatus>;
  retire(connection: Connection, which: Retirement): Promise<number>;
}

function queryRules(idPattern: RegExp): ValidationRules {
  const id: ValidationRule = {
    expected: 'the id of a dead letter',
    test: (value) => typeof value === 'string' && idPattern.test(value),
  };
  const ids: ValidationRule = {
    expected: 'a list of the ids of dead letters',
    test: (value) => Array.isArray(value) && value.every(id.test),
  };
  return { bus: TEXT, group: TEXT, ids, after: id, limit: COUNT };
}

export function createOperations<Connection>(
  backend: OperationsBackend<Connection>,
): TransportOperations {
  const { sessions, list, redrive, discard, status, retire } = backend;
  const { buses } = sessions;
  const deadLetterRules = queryRules(backend.idPattern);

  async function run<Query extends { bus?: string | undefined }, Result>(
    method: string,
    rules: ValidationRules,
    action: (connection: Connection, query: Query) => Promise<Result>,
    query: Query,
  ): Promise<Result> {
    check(query, { expected: 'an object', test: isObject }, `argument of ${method}`);
    checkOptions(query, rules, method);
    if (query.bus === undefined && buses.size > 1) {
      throw new InvalidArgumentError(
        `${method} needs the option "bus": one of ${quoteAll([...buses])}.`,
      );
    }
    const bus = query.bus ?? [...buses][0] ?? 'default';
    return backend.withConnection(bus, method, (connection) => action(connection, query));
  }

  return {
    deadLetters: (query = {}) => run('deadLetters()', deadLetterRules, list, query),
    redrive: (query = {}) => run('redrive()', deadLetterRules, redrive, query),
    discard: (query) => run('discard()', deadLetterRules, discard, query),
    async status(query = {}) {
      const result = await run('status()', { bus: TEXT }, status, query);
      await sessions.checkHealth(query.bus);
      return result;
    },
    async retire(which) {
      check(which?.group, TEXT, '"group" of retire()');
      return run('retire()', { bus: TEXT, group: TEXT, selector: TEXT }, retire, which);
    },
  };
}
