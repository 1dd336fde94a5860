process.env.STORAGE_DRIVER = 'CLS_HOOKED';
await import('./typeorm-transactional.js');
