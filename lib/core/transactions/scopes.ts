import { TypedEventsError } from '../errors.js';
import { contextTypeOf, type Status } from '../lifecycle/status.js';
import type { AsyncContext } from '../support/platform.js';
import { OUTSIDE, type Scope } from './scope.js';

/** Carries scopes along. It is off whenever it can be, since it slows every promise in the process. */
export class Scopes {
  private context: AsyncContext<Scope> | undefined = undefined;
  private isOn = false;
  /** An ORM enters a scope before its transaction begins, and does not tell if that fails. */
  private staysOn = false;

  constructor(private readonly status: Status) {}

  /** That of the calling code. */
  get current(): Scope | undefined {
    return this.isOn ? this.context!.getStore() : undefined;
  }

  run<Result>(scope: Scope, work: () => Result): Result {
    return scope === OUTSIDE && !this.isOn ? work() : this.turnOn().run(scope, work);
  }

  /** Puts the calling code in a scope from here on, for a transaction that takes no callback. */
  enter(scope: Scope): void {
    this.staysOn = true;
    this.turnOn().enterWith(scope);
  }

  /** No transaction is open. */
  rest(isClosing: boolean): void {
    if (this.staysOn && !isClosing) return;
    this.staysOn = this.isOn = false;
    this.context?.disable();
  }

  turnOn(): AsyncContext<Scope> {
    const Context = contextTypeOf(this.status);
    if (Context === undefined) {
      throw new TypedEventsError(
        'transaction() is not available here: it needs AsyncLocalStorage, which a bus finds in a ' +
          'Nest app and on Node 20.16 or later. Emit after the commit instead.',
      );
    }
    this.isOn = true;
    return (this.context ??= new Context());
  }
}
