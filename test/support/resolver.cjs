// Fastify's middleware plugin requires an ES module, which Jest can only load from Node 24.9 on.
// It gets the CommonJS version of that package which Express brings.
module.exports = (request, options) => {
  const isStuck = request === 'path-to-regexp' && /@fastify.middie/.test(options.basedir);
  const found = options.defaultResolver(request, options);
  return isStuck &&
    /^export /m.test(process.getBuiltinModule('node:fs').readFileSync(found, 'utf8'))
    ? options.defaultResolver(request, { ...options, basedir: options.rootDir })
    : found;
};
