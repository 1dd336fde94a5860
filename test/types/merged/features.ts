export interface Order {
  id: string;
  total: number;
}

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'db.ready': void;
    'order.created': Order;
    'order.moved': [from: string, to: string];
    'price.asked': (sku: string) => number;
  }
}

// A second declaration, as another feature would make, lands in the same map.
declare module 'nestjs-typed-events' {
  interface AppEvents {
    'note.added': string | number;
  }
}
