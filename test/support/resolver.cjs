// TypeScript files import each other as `./name.js`.
module.exports = (request, options) => {
  // Fastify's middleware plugin requires an ESM-only release, which Node can load and Jest cannot.
  if (request === 'path-to-regexp' && /@fastify[\\/]middie/.test(options.basedir)) {
    return options.defaultResolver(request, { ...options, basedir: __dirname });
  }
  const isOurs = request.startsWith('.') && !options.basedir.includes('node_modules');
  if (isOurs && request.endsWith('.js')) {
    try {
      return options.defaultResolver(request.replace(/\.js$/, '.ts'), options);
    } catch {
      // It is a JavaScript file.
    }
  }
  return options.defaultResolver(request, options);
};
