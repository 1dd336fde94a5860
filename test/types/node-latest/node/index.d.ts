// Stands in for @types/node, so that every reference to it gets the newest.
/// <reference path="../../../../node_modules/types-node-latest/index.d.ts" />
