export { type EventRecorder, type RecordedFailure, recordEvents } from './recorder.js';
