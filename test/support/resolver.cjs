// TypeScript files import each other as `./name.js`.
module.exports = (request, options) => {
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
