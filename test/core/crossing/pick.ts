// Steps refer to list items by an index that counts back from the newest item and wraps around.

export const at = <Item>(items: Item[], index: number | undefined): Item | undefined =>
  items[items.length - 1 - (index % items.length)];
export const takeAt = <Item>(items: Item[], index: number) =>
  items.splice(items.indexOf(at(items, index)), 1)[0];
