import type { DispatchedEvent, EmitOrderKeeper } from '../contracts/flow-control.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import type { FlowControlledCall, FlowStage } from './flow-controlled-call.js';

interface QueueReservation {
  readonly event: DispatchedEvent;
  /**
   * Resumes this event's listener call. Set only if the call was postponed because an earlier event
   * had not entered the queue yet.
   */
  resume: (() => void) | undefined;
}

/**
 * Makes events enter a listener's queue in the order in which they were emitted. If an earlier
 * listener of event A synchronously emits event B, then B reaches the queue before A. This class
 * postpones B until A has been passed to all its listeners.
 */
export class EmitOrderBuffer implements EmitOrderKeeper {
  /**
   * The event of the outermost emit on the call stack. Cleared when the event reaches this queue.
   * Most emits are not nested, so this field saves allocating an entry in `reservations`.
   */
  private outermost: DispatchedEvent | undefined = undefined;
  /** The reserved queue positions of nested emits, oldest first. */
  private readonly reservations = new LinkedList<QueueReservation>();
  private emitsOnStack = 0;

  beginEmit(event: DispatchedEvent): void {
    if (this.emitsOnStack++ === 0) this.outermost = event;
    else this.reservations.push({ event, resume: undefined });
  }

  endEmit(event: DispatchedEvent): void {
    const { reservations } = this;
    if (this.emitsOnStack === 1) {
      this.outermost = undefined;
      // `emitsOnStack` stays above zero during this loop, so an event emitted by a resumed listener
      // is queued behind the existing reservations.
      while (reservations.size > 0) reservations.shift()!.resume?.();
    } else {
      const unused = this.findAwaitingArrival(event);
      if (unused !== undefined) reservations.remove(unused);
    }
    this.emitsOnStack--;
  }

  pass(flowCall: FlowControlledCall, next: FlowStage): unknown {
    const { event } = flowCall.call;
    if (event === this.outermost) {
      this.outermost = undefined;
      return next(flowCall);
    }
    const reservation = this.findAwaitingArrival(event);
    if (reservation === undefined) return next(flowCall);
    if (this.outermost === undefined && reservation === this.reservations.first) {
      this.reservations.remove(reservation);
      return next(flowCall);
    }
    return postpone(flowCall, next, reservation.value);
  }

  /**
   * Finds the queue position reserved for `event`, unless the event's listener call is already
   * waiting there. Searches from the end, because the event normally belongs to the innermost emit.
   */
  private findAwaitingArrival(event: DispatchedEvent): ListNode<QueueReservation> | undefined {
    let link = this.reservations.last;
    while (link !== undefined && !awaitsArrivalOf(link.value, event)) link = link.previous;
    return link;
  }
}

function awaitsArrivalOf(reservation: QueueReservation, event: DispatchedEvent): boolean {
  return reservation.event === event && reservation.resume === undefined;
}

function postpone(
  flowCall: FlowControlledCall,
  next: FlowStage,
  reservation: QueueReservation,
): unknown {
  reservation.resume = () => flowCall.resume(next);
  return flowCall.wait('queue');
}
