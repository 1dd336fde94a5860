process.env.STORAGE_DRIVER = 'ASYNC_LOCAL_STORAGE';
await import('./typeorm-transactional.js');
