/** A node of a `LinkedList`. Keep the node to remove the value in constant time. */
export interface ListNode<T> {
  readonly value: T;
  list: LinkedList<T> | undefined;
  previous: ListNode<T> | undefined;
  next: ListNode<T> | undefined;
}

export function createListNode<T>(value: T): ListNode<T> {
  return { value, list: undefined, previous: undefined, next: undefined };
}

/** A doubly linked list. Used instead of a `Set` for constant-time removal without hashing. */
export class LinkedList<T> {
  size = 0;
  first: ListNode<T> | undefined = undefined;
  last: ListNode<T> | undefined = undefined;

  push(value: T): ListNode<T> {
    return this.append(createListNode(value));
  }

  /** Appends an existing node, which must not currently belong to any list. */
  append(link: ListNode<T>): ListNode<T> {
    link.list = this;
    link.previous = this.last;
    if (this.last === undefined) this.first = link;
    else this.last.next = link;
    this.last = link;
    this.size++;
    return link;
  }

  /** Removes a node. Does nothing if the node is not in this list. */
  remove(link: ListNode<T>): void {
    if (link.list !== this) return;
    if (link.previous === undefined) this.first = link.next;
    else link.previous.next = link.next;
    if (link.next === undefined) this.last = link.previous;
    else link.next.previous = link.previous;
    link.list = link.previous = link.next = undefined;
    this.size--;
  }

  shift(): T | undefined {
    const { first } = this;
    if (first !== undefined) this.remove(first);
    return first?.value;
  }

  /**
   * Copies the values to the end of `target`. The copy is safe to iterate while the list changes.
   */
  toArray(target: T[] = []): T[] {
    for (let link = this.first; link !== undefined; link = link.next) target.push(link.value);
    return target;
  }
}
