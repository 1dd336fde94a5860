export { followTransactions, type FollowOptions } from './follow-transactions.js';
