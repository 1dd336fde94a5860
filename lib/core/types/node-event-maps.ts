/* eslint-disable @typescript-eslint/ban-ts-comment -- each import may or may not resolve */

// These imports are types only, and each is `any` if @types/node is missing or lacks the type. The
// suppression comments are in JSDoc form because only JSDoc is copied to the declaration files.

/** @ts-ignore */
export type NodeEmitter<Map> = import('node:events').EventEmitter<Map>;
/** @ts-ignore */
export type NodeReadable = import('node:stream').Readable;
/** @ts-ignore */
export type NodeWritable = import('node:stream').Writable;

/**
 * From version 25, @types/node declares the events of a built-in class in one generic signature.
 * The event names can be inferred from that signature, but not the arguments of each name, so the
 * event maps are listed here.
 */
export interface NodeEventMaps {
  /** @ts-ignore */
  childProcess: import('node:child_process').ChildProcessEventMap;
  /** @ts-ignore */
  cluster: import('node:cluster').ClusterEventMap;
  /** @ts-ignore */
  clusterWorker: import('node:cluster').WorkerEventMap;
  /** @ts-ignore */
  dgramSocket: import('node:dgram').SocketEventMap;
  /** @ts-ignore */
  fileWatcher: import('node:fs').FSWatcherEventMap;
  /** @ts-ignore */
  fileReadStream: import('node:fs').ReadStreamEventMap;
  /** @ts-ignore */
  fileWriteStream: import('node:fs').WriteStreamEventMap;
  /** @ts-ignore */
  httpServer: import('node:http').ServerEventMap;
  /** @ts-ignore */
  httpRequest: import('node:http').ClientRequestEventMap;
  /** @ts-ignore */
  httpIncoming: import('node:http').IncomingMessageEventMap;
  /** @ts-ignore */
  httpOutgoing: import('node:http').OutgoingMessageEventMap;
  /** @ts-ignore */
  httpsServer: import('node:https').ServerEventMap;
  /** @ts-ignore */
  http2Server: import('node:http2').Http2ServerEventMap;
  /** @ts-ignore */
  http2Session: import('node:http2').ClientHttp2SessionEventMap;
  /** @ts-ignore */
  http2Stream: import('node:http2').ClientHttp2StreamEventMap;
  /** @ts-ignore */
  netServer: import('node:net').ServerEventMap;
  /** @ts-ignore */
  netSocket: import('node:net').SocketEventMap;
  /** @ts-ignore */
  process: import('node:process').ProcessEventMap;
  /** @ts-ignore */
  readline: import('node:readline').InterfaceEventMap;
  /** @ts-ignore */
  readable: import('node:stream').ReadableEventMap;
  /** @ts-ignore */
  writable: import('node:stream').WritableEventMap;
  /** @ts-ignore */
  duplex: import('node:stream').DuplexEventMap;
  /** @ts-ignore */
  tlsServer: import('node:tls').ServerEventMap;
  /** @ts-ignore */
  tlsSocket: import('node:tls').TLSSocketEventMap;
  /** @ts-ignore */
  worker: import('node:worker_threads').WorkerEventMap;
}
