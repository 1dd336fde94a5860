import type { Args, Name } from '../common/envelope.js';
import { InvalidArgumentError, InvalidEventError } from '../common/errors.js';
import { isPattern } from '../common/selector.js';
import { NotifyingFlag } from '../support/notifying-flag.js';
import { joinTruncated, quote, showPath } from '../support/text.js';
import { isThenable, noop } from '../support/values.js';
import type { SchemaIssue, StandardSchema } from '../common/standard-schema.js';

/** Validates and parses payloads with the schemas in the `schemas` option. */
export class SchemaValidator {
  readonly inUse = new NotifyingFlag();
  private readonly byName = new Map<Name, StandardSchema>();

  constructor(schemas: Readonly<Record<Name, StandardSchema | undefined>>) {
    for (const name of Reflect.ownKeys(schemas)) {
      const schema = schemas[name];
      if (typeof schema?.['~standard']?.validate !== 'function') {
        throw new InvalidArgumentError(
          `The schema for ${quote(name)} is not a Standard Schema: it has no "~standard" ` +
            'validator. Use one from a current zod, valibot or arktype.',
        );
      }
      if (isPattern(name)) {
        throw new InvalidArgumentError(
          `The "schemas" key ${quote(name)} is a pattern. List the schema under each event's name.`,
        );
      }
      this.byName.set(name, schema);
      this.inUse.set(true);
    }
  }

  has(name: Name): boolean {
    return this.byName.has(name);
  }

  /**
   * Returns the arguments with the payload replaced by the schema's output. Throws
   * `InvalidEventError` for an invalid payload.
   */
  parse(name: Name, args: Args): Args {
    const schema = this.byName.get(name);
    if (schema === undefined) return args;
    const result = schema['~standard'].validate(args[0]);
    if (isThenable(result)) {
      result.then(noop, noop);
      throw new InvalidArgumentError(
        `The schema for ${quote(name)} is asynchronous, or threw, but events are validated ` +
          'synchronously. Run asynchronous checks before the emit, or in a listener.',
      );
    }
    if (result.issues !== undefined) {
      const paths = joinTruncated([...new Set(result.issues.map(pathOf))]);
      throw new InvalidEventError(
        `The event ${quote(name)} fails its schema at ${paths}. See this error's "issues".`,
        name,
        result.issues,
      );
    }
    return args.length === 0 && result.value === undefined
      ? args
      : [result.value, ...args.slice(1)];
  }
}

function pathOf({ path = [] }: SchemaIssue): string {
  return showPath(
    'payload',
    Array.from(path, (step) => (typeof step === 'object' ? step.key : step)),
  );
}
