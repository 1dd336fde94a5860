import type { CalledEvent, EmitOrderKeeper } from '../contracts/flow-control.js';
import { type Link, LinkedList } from '../support/linked-list.js';
import type { Passage, Stage } from './flow-call.js';

interface Reservation {
  readonly event: CalledEvent;
  /** Set if the event's call arrived ahead of an earlier event. Lets that call go on. */
  resume: (() => void) | undefined;
}

/**
 * Lets events into a queue in the order of their emits. The call of a nested emit arrives before the
 * call of the outer emit, so it is put aside until the outermost emit has reached all its listeners.
 */
export class EmitOrder implements EmitOrderKeeper {
  /** The outermost emit's event, until its call arrives. Most emits need no more than this. */
  private outermost: CalledEvent | undefined = undefined;
  /** For the nested emits, oldest first. */
  private readonly reservations = new LinkedList<Reservation>();
  private emitsOnStack = 0;

  beginEmit(event: CalledEvent): void {
    if (this.emitsOnStack++ === 0) this.outermost = event;
    else this.reservations.push({ event, resume: undefined });
  }

  endEmit(event: CalledEvent): void {
    const { reservations } = this;
    if (this.emitsOnStack === 1) {
      this.outermost = undefined;
      // The count stays above zero during this loop, so what a resumed listener emits joins the end.
      while (reservations.size > 0) reservations.shift()!.resume?.();
    } else {
      const unused = this.findAwaitingArrival(event);
      if (unused !== undefined) reservations.remove(unused);
    }
    this.emitsOnStack--;
  }

  pass(passage: Passage, next: Stage): unknown {
    const { event } = passage.call;
    if (event === this.outermost) {
      this.outermost = undefined;
      return next(passage);
    }
    const reservation = this.findAwaitingArrival(event);
    if (reservation === undefined) return next(passage);
    if (this.outermost === undefined && reservation === this.reservations.first) {
      this.reservations.remove(reservation);
      return next(passage);
    }
    return putAside(passage, next, reservation.value);
  }

  /** Searches from the end, since the innermost emit is the one that asks. */
  private findAwaitingArrival(event: CalledEvent): Link<Reservation> | undefined {
    let link = this.reservations.last;
    while (link !== undefined && !awaitsArrivalOf(link.value, event)) link = link.previous;
    return link;
  }
}

function awaitsArrivalOf(reservation: Reservation, event: CalledEvent): boolean {
  return reservation.event === event && reservation.resume === undefined;
}

function putAside(passage: Passage, next: Stage, reservation: Reservation): unknown {
  reservation.resume = () => passage.resume(next);
  return passage.wait('queue');
}
