import { Injectable } from '@nestjs/common';
import { type AppEvents, OnEvent } from 'nestjs-typed-events';

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'upload.progressed': { uploadId: string; bytes: number };
  }
}

@Injectable()
export class ProgressReporter {
  // At most one call a second for each upload, with the upload's latest event.
  @OnEvent('upload.progressed', {
    debounce: { wait: 1000, maxWait: 1000 },
    key: (progress) => progress.uploadId,
  })
  async report(progress: AppEvents['upload.progressed']) {
    await fetch(process.env.DASHBOARD_URL!, { method: 'POST', body: JSON.stringify(progress) });
  }
}
