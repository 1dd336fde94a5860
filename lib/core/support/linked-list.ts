/** A value's place in a list: the handle that removes it. */
export interface ListNode<T> {
  readonly value: T;
  list: LinkedList<T> | undefined;
  previous: ListNode<T> | undefined;
  next: ListNode<T> | undefined;
}

export function createListNode<T>(value: T): ListNode<T> {
  return { value, list: undefined, previous: undefined, next: undefined };
}

/** An ordered collection with constant-time removal that, unlike a `Set`, hashes nothing. */
export class LinkedList<T> {
  size = 0;
  first: ListNode<T> | undefined = undefined;
  last: ListNode<T> | undefined = undefined;

  push(value: T): ListNode<T> {
    return this.append(createListNode(value));
  }

  /** Adds a link that is in no list. */
  append(link: ListNode<T>): ListNode<T> {
    link.list = this;
    link.previous = this.last;
    if (this.last === undefined) this.first = link;
    else this.last.next = link;
    this.last = link;
    this.size++;
    return link;
  }

  /** Does nothing if the link has already left the list. */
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

  /** Appends the values to `target`: a snapshot that later changes to the list do not touch. */
  toArray(target: T[] = []): T[] {
    for (let link = this.first; link !== undefined; link = link.next) target.push(link.value);
    return target;
  }
}
